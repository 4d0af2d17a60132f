// Prints how fast klauspost/reedsolomon or ISA-L encodes and rebuilds on one core, as codec-speed does for Ebb.
package main

// #cgo LDFLAGS: -lisal
// #include <isa-l/erasure_code.h>
import "C"

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/klauspost/reedsolomon"
)

const memberBytes = 256 << 10

// A codec gives what encodes the members, and what rebuilds as many of the first ones as there are parities.
type codec func(data, parity int, members [][]byte) (encode, rebuild func())

func must(err error) {
	if err != nil {
		panic(err)
	}
}

func klauspost(data, parity int, members [][]byte) (func(), func()) {
	code, err := reedsolomon.New(data, parity, reedsolomon.WithMaxGoroutines(1))
	must(err)
	return func() { must(code.Encode(members)) }, func() {
		for index := range parity {
			members[index] = members[index][:0]
		}
		must(code.ReconstructData(members))
	}
}

var pinned runtime.Pinner

func isal(data, parity int, members [][]byte) (func(), func()) {
	pointers := make([]*C.uchar, len(members))
	for index, member := range members {
		pointers[index] = (*C.uchar)(&member[0])
		pinned.Pin(pointers[index])
	}
	multiply := func(rows []C.uchar, from, to int) func() {
		tables := make([]C.uchar, 32*data*parity)
		C.ec_init_tables(C.int(data), C.int(parity), &rows[0], &tables[0])
		return func() {
			C.ec_encode_data(memberBytes, C.int(data), C.int(parity), &tables[0], &pointers[from], &pointers[to])
		}
	}
	matrix, inverse := make([]C.uchar, len(members)*data), make([]C.uchar, data*data)
	C.gf_gen_cauchy1_matrix(&matrix[0], C.int(len(members)), C.int(data))
	C.gf_invert_matrix(&slices.Clone(matrix[parity*data:])[0], &inverse[0], C.int(data))
	return multiply(matrix[data*data:], 0, data), multiply(inverse, parity, 0)
}

func printRate(data int, work func()) {
	rates := make([]float64, 9)
	for index := range rates {
		start, calls := time.Now(), 0
		for ; time.Since(start) < 40*time.Millisecond; calls++ {
			work()
		}
		rates[index] = float64(calls*data*memberBytes) / time.Since(start).Seconds() / 1e9
	}
	slices.Sort(rates)
	fmt.Printf(" %.1f |", rates[len(rates)/2])
}

func main() {
	for _, shape := range [][2]int{{4, 2}, {10, 4}} {
		data, parity := shape[0], shape[1]
		members := reedsolomon.AllocAligned(data+parity, memberBytes)
		for _, member := range members {
			rand.Read(member)
		}
		encode, rebuild := map[string]codec{"klauspost": klauspost, "isal": isal}[os.Args[1]](data, parity, members)
		printRate(data, encode)
		expected := bytes.Join(members, nil)
		for _, member := range members[:parity] {
			clear(member)
		}
		printRate(data, rebuild)
		if !bytes.Equal(bytes.Join(members, nil), expected) {
			panic("the bytes are wrong")
		}
	}
	fmt.Println()
}
