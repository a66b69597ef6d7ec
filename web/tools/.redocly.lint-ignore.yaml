../../openapi.yaml:
  # Data is any JSON value. It has no type, and Go's validator takes null only where a schema says nullable.
  nullable-type-sibling:
    - '#/components/schemas/Data/nullable'
    - '#/components/schemas/EventFrame/properties/data/nullable'
  # The linter cannot compile a schema that holds Data, for the same reason.
  no-invalid-media-type-examples:
    - '#/paths/~1v1~1channels~1{channel}~1messages/get/responses/200/content/application~1json/schema'
    - '#/components/responses/BadRequest/content/application~1problem+json/schema'
    - '#/components/requestBodies/Payload/content/application~1json/schema'
    - '#/paths/~1v1~1messages/post/requestBody/content/application~1json/schema'
    - '#/paths/~1v1~1channels~1{channel}~1requests/post/responses/200/content/application~1json/schema'
  no-invalid-schema-examples:
    - '#/components/schemas/PublishFrame/schema'
    - '#/components/schemas/AskFrame/schema'
    - '#/components/schemas/AnswerFrame/schema'
    - '#/components/schemas/EventFrame/schema'
    - '#/components/schemas/RequestFrame/schema'
    - '#/components/schemas/ReplyFrame/schema'
  # A WebSocket succeeds with 101.
  operation-2xx-response:
    - '#/paths/~1v1~1ws/get/responses'
    - '#/paths/~1v1~1graphql/get/responses'
