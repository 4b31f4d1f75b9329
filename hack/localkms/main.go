// Command localkms serves local-kms, a stand-in for AWS KMS, to the tests. The project's own
// command listens on every interface, and this one only on the address that it is given.
package main

import (
	"log"
	"net/http"
	"os"

	"github.com/nsmithuk/local-kms/src"
	"github.com/nsmithuk/local-kms/src/config"
	"github.com/nsmithuk/local-kms/src/data"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: localkms ADDRESS FOLDER")
	}
	config.AWSAccountId, config.AWSRegion = "111122223333", "eu-west-1"
	database := data.NewDatabase(os.Args[2])
	log.Fatal(http.ListenAndServe(os.Args[1], http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		src.HandleRequest(w, r, database)
	})))
}
