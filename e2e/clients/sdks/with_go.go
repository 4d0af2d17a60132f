// Copies s3://logs/greeting to s3://logs/go, and prints the bucket's keys. It sets nothing.
package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	if os.Getenv("AWS_ENDPOINT_URL") == "" {
		log.Fatal("without AWS_ENDPOINT_URL, the client would call AWS")
	}
	ctx := context.Background()
	client := s3.NewFromConfig(must(config.LoadDefaultConfig(ctx)))
	bucket := aws.String("logs")

	object := must(client.GetObject(ctx, &s3.GetObjectInput{Bucket: bucket, Key: aws.String("greeting")}))
	greeting := must(io.ReadAll(object.Body))
	must(client.PutObject(ctx, &s3.PutObjectInput{Bucket: bucket, Key: aws.String("go"), Body: bytes.NewReader(greeting)}))
	listing := must(client.ListObjectsV2(ctx, &s3.ListObjectsV2Input{Bucket: bucket}))
	for _, entry := range listing.Contents {
		fmt.Println(*entry.Key)
	}
}
