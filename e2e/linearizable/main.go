// Linearizable checks a history of registers, given as JSON on stdin, with Porcupine.
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"math"
	"os"
	"time"

	"github.com/anishathalye/porcupine"
)

type operation struct {
	Key string
	// One of read, write, swap, and refused for a swap that was.
	Kind            string
	Value, Expected int
	Start           int64
	// Nil if no answer came: it may take effect at any later time, or never.
	End *int64
}

func step(state, input, _ any) (bool, any) {
	op := input.(operation)
	switch op.Kind {
	case "read":
		return state == op.Value, state
	case "write":
		return true, op.Value
	case "refused":
		return state != op.Expected, state
	case "swap":
		if state == op.Expected {
			return true, op.Value
		}
		return op.End == nil, state
	}
	panic("there is no operation " + op.Kind)
}

func main() {
	var operations []operation
	if err := json.NewDecoder(os.Stdin).Decode(&operations); err != nil {
		log.Fatal(err)
	}
	keys, unanswered := map[string][]porcupine.Operation{}, 0
	for _, op := range operations {
		end := int64(math.MaxInt64)
		if op.End != nil {
			end = *op.End
		} else {
			unanswered++
		}
		keys[op.Key] = append(keys[op.Key], porcupine.Operation{Input: op, Call: op.Start, Return: end})
	}
	model := porcupine.Model{Init: func() any { return 0 }, Step: step}
	for key, history := range keys {
		if result := porcupine.CheckOperationsTimeout(model, history, 5*time.Minute); result != porcupine.Ok {
			for _, op := range history {
				log.Printf("%+v until %d", op.Input, op.Return)
			}
			log.Fatalf("the history of %s is %s", key, result)
		}
	}
	fmt.Printf("%d operations on %d keys, %d of them unanswered, are linearizable\n", len(operations), len(keys), unanswered)
}
