// This program calls a gateway through a client that oapi-codegen made.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"net/http"
	"os"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	const channel = "orders/eu"
	ctx, url, key := context.Background(), os.Args[1], os.Args[2]
	api := must(NewClientWithResponses(url, WithRequestEditorFn(func(_ context.Context, r *http.Request) error {
		r.Header.Set("Authorization", "Bearer "+key)
		return nil
	})))

	definition := Definition{Description: new("Orders"), Schema: map[string]any{"required": []string{"id"}}}
	defined := must(api.DefineChannelWithResponse(ctx, channel, definition)).JSON200
	fmt.Printf("defined %s: %s\n", defined.Channel, *defined.Description)

	publish := func(body map[string]int, key string) *PublishResponse {
		return must(api.PublishWithResponse(ctx, channel, &PublishParams{IdempotencyKey: &key}, body))
	}
	cursor := *publish(map[string]int{"id": 7}, "a").JSON200.Cursor
	fmt.Println("published at a cursor:", cursor != "")
	fmt.Println("repeated at the same:", *publish(map[string]int{"id": 7}, "a").JSON200.Cursor == cursor)

	history := must(api.HistoryWithResponse(ctx, channel, &HistoryParams{Since: new("oldest")})).JSON200
	fmt.Printf("history: %d %s\n", len(history.Messages), must(json.Marshal(history.Messages[0].Data)))

	refused := publish(map[string]int{}, "b")
	fmt.Println("refused:", refused.StatusCode(), refused.ApplicationproblemJSON422.Code)

	batch := Batch{Messages: []BatchMessage{{Channel: channel, Data: map[string]int{"id": 8}}, {Channel: "system:invalid", Data: 1}}}
	results := must(api.PublishBatchWithResponse(ctx, batch)).JSON200.Results
	fmt.Println("batch:", *results[0].Channel, results[1].Error.Code)

	group := must(api.PutGroupWithResponse(ctx, channel, "workers", GroupSettings{MaxAttempts: new(3)})).JSON200
	fmt.Println("group:", group.Name, group.MaxAttempts)

	stranger := must(must(NewClientWithResponses(url)).ListChannelsWithResponse(ctx, nil))
	fmt.Println("no key:", stranger.StatusCode(), stranger.ApplicationproblemJSON401.Code)
}
