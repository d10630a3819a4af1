openapi: 3.1.0
info:
  title: shed-server
  version: '1'
  description: |
    Every route of the server. api.md has the rules that they share, and the limits.

    An error response names in backticks the codes that it can carry; those of `default` can come
    from any route. `x-events` gives the data of each server-sent event by the event's name.
    Responses have no fields but those shown, though a later release may add some. Unknown fields
    of a request are ignored.
servers:
  - url: http://127.0.0.1:8080
    description: Open mode, in which no route needs a token.
  - url: https://127.0.0.1:8443
    description: Secure mode.
security:
  - token: [control]
tags:
  - {name: server}
  - {name: sheds}
  - {name: ports, description: See tunnels.md.}
  - {name: sessions, description: See cli.md.}
  - {name: snapshots, description: See snapshots.md.}
  - {name: disk, description: See operations.md.}
  - {name: images, description: See images.md.}
  - {name: bus, description: See extensions.md.}

paths:
  /api/info:
    get:
      operationId: getInfo
      tags: [server]
      summary: What a client needs before it has a token
      security: []
      parameters:
        - $ref: '#/components/parameters/auth'
      responses:
        '200':
          description: The server.
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Info'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/ssh-host-key:
    get:
      operationId: getHostKey
      tags: [server]
      summary: The public key of the SSH port
      security: []
      parameters:
        - $ref: '#/components/parameters/auth'
      responses:
        '200':
          description: The key.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [host_key]
                properties:
                  host_key: {type: string, description: 'The line of a .pub file, with its newline.'}
        default: {$ref: '#/components/responses/AnyError'}

  /metrics:
    get:
      operationId: getMetrics
      tags: [server]
      summary: Samples for Prometheus
      responses:
        '200':
          description: Prometheus's text format, version 0.0.4. operations.md lists the metrics.
          content:
            text/plain:
              schema: {type: string}
        default: {$ref: '#/components/responses/AnyError'}

  /api/sheds:
    get:
      operationId: listSheds
      tags: [sheds]
      summary: List the sheds
      responses:
        '200':
          description: The sheds, sorted by name.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [sheds]
                properties:
                  sheds: {type: array, items: {$ref: '#/components/schemas/Shed'}}
        default: {$ref: '#/components/responses/AnyError'}
    post:
      operationId: createShed
      tags: [sheds]
      summary: Create and start a shed
      description: If the client leaves before the answer, the create is undone.
      parameters:
        - $ref: '#/components/parameters/progress'
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: '#/components/schemas/NewShed'}
      responses:
        '200': {$ref: '#/components/responses/ShedProgress'}
        '201': {$ref: '#/components/responses/Shed', description: 'The shed, once it can run a command.'}
        '400':
          $ref: '#/components/responses/Error'
          description: >-
            `INVALID_SHED_NAME`, also for a body that is not a JSON object; `INVALID_REQUEST`,
            `INVALID_REPO_URL`, `INVALID_LOCAL_DIR`, `UNKNOWN_IMAGE`, `BACKEND_NOT_ENABLED`,
            `INVALID_SNAPSHOT_NAME`, `SNAPSHOT_BACKEND_MISMATCH`
        '404': {$ref: '#/components/responses/Error', description: '`SNAPSHOT_NOT_FOUND`'}
        '409': {$ref: '#/components/responses/Error', description: '`SHED_ALREADY_EXISTS`'}
        '500':
          $ref: '#/components/responses/Error'
          description: >-
            `CLONE_FAILED`, with git's reason. `BACKEND_ERROR` for a guest that does not boot ends
            with its console log.
        '502': {$ref: '#/components/responses/GuestSilent'}
        '503': {$ref: '#/components/responses/GuestGone'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/sheds/{name}:
    parameters:
      - $ref: '#/components/parameters/shed'
    get:
      operationId: getShed
      tags: [sheds]
      summary: Show a shed
      responses:
        '200': {$ref: '#/components/responses/Shed'}
        '404': {$ref: '#/components/responses/NoShed'}
        default: {$ref: '#/components/responses/AnyError'}
    delete:
      operationId: deleteShed
      tags: [sheds]
      summary: Delete a shed and its disk
      description: A running shed is powered off, and a create or start in progress is ended.
      responses:
        '204': {description: It is gone.}
        '404': {$ref: '#/components/responses/NoShed'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/sheds/{name}/start:
    parameters:
      - $ref: '#/components/parameters/shed'
    post:
      operationId: startShed
      tags: [sheds]
      summary: Start a stopped shed
      responses:
        '200': {$ref: '#/components/responses/ShedOrProgress'}
        '400':
          $ref: '#/components/responses/Error'
          description: >-
            Something that it was made with is no longer there: `INVALID_LOCAL_DIR`,
            `UNKNOWN_IMAGE`, `BACKEND_NOT_ENABLED`
        '404': {$ref: '#/components/responses/NoShed'}
        '409': {$ref: '#/components/responses/Error', description: '`SHED_ALREADY_RUNNING`'}
        '502': {$ref: '#/components/responses/GuestSilent'}
        '503': {$ref: '#/components/responses/GuestGone'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/sheds/{name}/stop:
    parameters:
      - $ref: '#/components/parameters/shed'
    post:
      operationId: stopShed
      tags: [sheds]
      summary: Shut a shed down, keeping its disk
      responses:
        '200': {$ref: '#/components/responses/ShedOrProgress'}
        '404': {$ref: '#/components/responses/NoShed'}
        '409': {$ref: '#/components/responses/Error', description: '`SHED_ALREADY_STOPPED`'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/sheds/{name}/logs:
    parameters:
      - $ref: '#/components/parameters/shed'
    get:
      operationId: listLogs
      tags: [sheds]
      summary: Read or follow a shed's console and hook logs
      responses:
        '200': {$ref: '#/components/responses/Logs'}
        '404': {$ref: '#/components/responses/NoShed'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/sheds/{name}/logs/{log}:
    parameters:
      - $ref: '#/components/parameters/shed'
      - {name: log, in: path, required: true, schema: {$ref: '#/components/schemas/LogName'}}
    get:
      operationId: getLog
      tags: [sheds]
      summary: Read or follow one log
      responses:
        '200': {$ref: '#/components/responses/Logs'}
        '400': {$ref: '#/components/responses/Error', description: '`INVALID_REQUEST`: no such log'}
        '404': {$ref: '#/components/responses/NoShed'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/sheds/{name}/connect/{port}:
    parameters:
      - $ref: '#/components/parameters/shed'
      - {name: port, in: path, required: true, schema: {$ref: '#/components/schemas/Port'}}
    get:
      operationId: connect
      tags: [ports]
      summary: Turn the connection into a stream to a port on the shed's loopback
      description: >-
        Clients send "Connection: Upgrade" and "Upgrade: shed-tcp", which are not checked. It never
        starts a shed.
      security:
        - token: [control]
        - token: [credentials]
      responses:
        '101':
          description: What follows is the raw stream.
          headers:
            Upgrade: {schema: {const: shed-tcp}}
        '400':
          $ref: '#/components/responses/Error'
          description: '`INVALID_PORT`; `INVALID_REQUEST` for HTTP/1.0'
        '404': {$ref: '#/components/responses/NoShed'}
        '502':
          $ref: '#/components/responses/Error'
          description: '`CONNECT_FAILED`: nothing listens there, or the agent does not answer'
        '503':
          $ref: '#/components/responses/Error'
          description: '`SHED_NOT_RUNNING`; `SERVER_BUSY` at the limit of streams'
        default: {$ref: '#/components/responses/AnyError'}

  /api/sheds/{name}/ports:
    parameters:
      - $ref: '#/components/parameters/shed'
    get:
      operationId: listPorts
      tags: [ports]
      summary: List or watch the ports that connect can reach
      description: The TCP listeners on 127.0.0.1, ::1 or all addresses, except the agent's own.
      responses:
        '200':
          description: >-
            The ports, in rising order. A stream has them at once and at each change, and ends with
            an error when the shed stops.
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Ports'}
            text/event-stream:
              x-events:
                ports: {$ref: '#/components/schemas/Ports'}
                error: {$ref: '#/components/schemas/ErrorEvent'}
        '404': {$ref: '#/components/responses/NoShed'}
        '502': {$ref: '#/components/responses/GuestSilent'}
        '503':
          $ref: '#/components/responses/Error'
          description: '`SHED_NOT_RUNNING`; `SERVER_BUSY` at the limit of streams'
        default: {$ref: '#/components/responses/AnyError'}

  /api/sessions:
    get:
      operationId: listAllSessions
      tags: [sessions]
      summary: List the tmux sessions of all running sheds, which are asked at once
      responses:
        '200':
          description: The sessions.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [sessions]
                properties:
                  sessions: {type: array, items: {$ref: '#/components/schemas/Session'}}
                  warnings:
                    $ref: '#/components/schemas/Strings'
                    description: 'For each shed that failed, "shed NAME: why".'
        default: {$ref: '#/components/responses/AnyError'}

  /api/sheds/{name}/sessions:
    parameters:
      - $ref: '#/components/parameters/shed'
    get:
      operationId: listSessions
      tags: [sessions]
      summary: List a shed's tmux sessions
      description: If tmux fails, the message of the 500 ends with its reason.
      responses:
        '200':
          description: The sessions.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [sessions]
                properties:
                  sessions: {type: array, items: {$ref: '#/components/schemas/Session'}}
        '404': {$ref: '#/components/responses/NoShed'}
        '409': {$ref: '#/components/responses/Error', description: '`SHED_ALREADY_STOPPED`'}
        '502': {$ref: '#/components/responses/GuestSilent'}
        '503': {$ref: '#/components/responses/Error', description: '`TMUX_NOT_AVAILABLE`'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/sheds/{name}/sessions/{session}:
    parameters:
      - $ref: '#/components/parameters/shed'
      - name: session
        in: path
        required: true
        schema: {type: string, pattern: '^[A-Za-z0-9][A-Za-z0-9_-]*$', maxLength: 63}
    delete:
      operationId: killSession
      tags: [sessions]
      summary: End a session and the programs in it
      responses:
        '204': {description: It has ended.}
        '400': {$ref: '#/components/responses/Error', description: '`INVALID_SESSION_NAME`'}
        '404':
          $ref: '#/components/responses/Error'
          description: '`SHED_NOT_FOUND`, `SESSION_NOT_FOUND`'
        '409': {$ref: '#/components/responses/Error', description: '`SHED_ALREADY_STOPPED`'}
        '502': {$ref: '#/components/responses/GuestSilent'}
        '503': {$ref: '#/components/responses/Error', description: '`TMUX_NOT_AVAILABLE`'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/snapshots:
    get:
      operationId: listSnapshots
      tags: [snapshots]
      summary: List the snapshots
      responses:
        '200':
          description: The snapshots.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [snapshots]
                properties:
                  snapshots: {type: array, items: {$ref: '#/components/schemas/Snapshot'}}
                  warnings:
                    $ref: '#/components/schemas/Strings'
                    description: One for each snapshot that cannot be read.
        default: {$ref: '#/components/responses/AnyError'}
    post:
      operationId: createSnapshot
      tags: [snapshots]
      summary: Save the disk of a stopped shed
      description: If the client leaves during the copy, nothing is saved.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [name, source_shed]
              properties:
                name: {$ref: '#/components/schemas/NewName'}
                source_shed: {type: string}
                comment: {type: string, description: At most 64 KiB.}
      responses:
        '200':
          description: Progress, for a client that accepts events.
          content:
            text/event-stream:
              x-events:
                progress: {$ref: '#/components/schemas/Progress'}
                complete: {$ref: '#/components/schemas/TakenSnapshot'}
                error: {$ref: '#/components/schemas/ErrorEvent'}
        '201':
          description: The snapshot.
          content:
            application/json:
              schema: {$ref: '#/components/schemas/TakenSnapshot'}
        '400':
          $ref: '#/components/responses/Error'
          description: '`INVALID_SNAPSHOT_NAME`, `INVALID_SHED_NAME`, `INVALID_REQUEST`'
        '404': {$ref: '#/components/responses/NoShed'}
        '409':
          $ref: '#/components/responses/Error'
          description: '`SNAPSHOT_ALREADY_EXISTS`, `SNAPSHOT_SOURCE_RUNNING`, `SHED_NOT_STOPPED`'
        default: {$ref: '#/components/responses/AnyError'}

  /api/snapshots/{name}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    get:
      operationId: getSnapshot
      tags: [snapshots]
      summary: Show a snapshot
      responses:
        '200':
          description: The snapshot.
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Snapshot'}
        '400': {$ref: '#/components/responses/Error', description: '`INVALID_SNAPSHOT_NAME`'}
        '404': {$ref: '#/components/responses/Error', description: '`SNAPSHOT_NOT_FOUND`'}
        default: {$ref: '#/components/responses/AnyError'}
    delete:
      operationId: deleteSnapshot
      tags: [snapshots]
      summary: Delete a snapshot, even a damaged one
      responses:
        '204': {description: It is gone. Sheds made from it are not affected.}
        '400': {$ref: '#/components/responses/Error', description: '`INVALID_SNAPSHOT_NAME`'}
        '404': {$ref: '#/components/responses/Error', description: '`SNAPSHOT_NOT_FOUND`'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/sheds/{name}/fork:
    parameters:
      - $ref: '#/components/parameters/shed'
    post:
      operationId: forkShed
      tags: [snapshots]
      summary: Create a shed with a copy of this one's disk, running or not
      description: If the client leaves before the answer, the fork is undone.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              description: What is left out is as the source has it.
              required: [name]
              properties:
                name: {$ref: '#/components/schemas/NewName'}
                cpus: {$ref: '#/components/schemas/Cpus'}
                memory_mb: {$ref: '#/components/schemas/MemoryMb'}
      responses:
        '200': {$ref: '#/components/responses/ShedProgress'}
        '201': {$ref: '#/components/responses/Shed', description: The new shed.}
        '400':
          $ref: '#/components/responses/Error'
          description: '`INVALID_SHED_NAME`, `INVALID_REQUEST`, `UNKNOWN_IMAGE`, `BACKEND_NOT_ENABLED`'
        '404': {$ref: '#/components/responses/NoShed'}
        '409':
          $ref: '#/components/responses/Error'
          description: '`SHED_ALREADY_EXISTS`, `SHED_NOT_STOPPED`'
        '502': {$ref: '#/components/responses/GuestSilent'}
        '503': {$ref: '#/components/responses/GuestGone'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/sheds/{name}/restore:
    parameters:
      - $ref: '#/components/parameters/shed'
    post:
      operationId: restoreShed
      tags: [snapshots]
      summary: Replace a stopped shed's disk with a copy of a snapshot's
      description: If the client leaves during the copy, the shed keeps its disk.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [snapshot]
              properties:
                snapshot: {type: string}
      responses:
        '200': {$ref: '#/components/responses/ShedOrProgress'}
        '400':
          $ref: '#/components/responses/Error'
          description: >-
            `INVALID_SHED_NAME`, `INVALID_SNAPSHOT_NAME`, `SNAPSHOT_BACKEND_MISMATCH`;
            `INVALID_REQUEST`, also for a snapshot of another image
        '404':
          $ref: '#/components/responses/Error'
          description: '`SHED_NOT_FOUND`, `SNAPSHOT_NOT_FOUND`'
        '409':
          $ref: '#/components/responses/Error'
          description: '`SHED_NOT_STOPPED`, also if the shed was used during the copy'
        default: {$ref: '#/components/responses/AnyError'}

  /api/sheds/{name}/reset:
    parameters:
      - $ref: '#/components/parameters/shed'
    post:
      operationId: resetShed
      tags: [snapshots]
      summary: Replace a stopped shed's disk with an empty one
      responses:
        '200': {$ref: '#/components/responses/Shed'}
        '404': {$ref: '#/components/responses/NoShed'}
        '409': {$ref: '#/components/responses/Error', description: '`SHED_NOT_STOPPED`'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/system/df:
    get:
      operationId: getDiskUsage
      tags: [disk]
      summary: Show what takes the server's disk space
      responses:
        '200':
          description: The report.
          content:
            application/json:
              schema: {$ref: '#/components/schemas/DiskUsage'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/system/prune:
    post:
      operationId: pruneSystem
      tags: [disk]
      summary: Reclaim disk space
      parameters:
        - $ref: '#/components/parameters/dry_run'
        - name: scope
          in: query
          schema:
            type: array
            items: {$ref: '#/components/schemas/PruneScope'}
            default: [images, instances, orphans]
        - name: until
          in: query
          description: A stopped shed goes once it has been unused for this long; 0s is any age.
          schema: {type: string, default: 72h}
        - name: log_tail_bytes
          in: query
          description: What stays of each shed's console output; 0 means 5 MiB.
          schema: {type: integer, minimum: 0, maximum: 67108864}
        - name: only
          in: query
          description: If it is given at all, no shed but these is deleted.
          schema: {$ref: '#/components/schemas/Strings'}
      responses:
        '200':
          description: The report, even if some things could not be removed.
          content:
            application/json:
              schema: {$ref: '#/components/schemas/PruneReport'}
        '400': {$ref: '#/components/responses/Error', description: '`INVALID_REQUEST`'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/images/prune:
    post:
      operationId: pruneImages
      tags: [disk]
      summary: Remove the images that nothing needs, with their tags
      parameters:
        - $ref: '#/components/parameters/dry_run'
      responses:
        '200':
          description: What went.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [deleted]
                properties:
                  deleted:
                    type: array
                    items: {$ref: '#/components/schemas/Image', required: [tags, freed]}
        '400': {$ref: '#/components/responses/Error', description: '`INVALID_REQUEST`'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/images:
    get:
      operationId: listImages
      tags: [images]
      summary: List the tags, references, configured images and nameless ones
      responses:
        '200':
          description: The images.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [images]
                properties:
                  images: {type: array, items: {$ref: '#/components/schemas/Image'}}
        default: {$ref: '#/components/responses/AnyError'}
    delete:
      operationId: deleteImageByRef
      tags: [images]
      summary: As deleteImage, for a name with slashes
      parameters:
        - $ref: '#/components/parameters/ref'
      responses:
        '204': {description: The name is gone.}
        '400': {$ref: '#/components/responses/UnclearImage'}
        '404': {$ref: '#/components/responses/NoImage'}
        '409': {$ref: '#/components/responses/ImageInUse'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/images/{name}:
    parameters:
      - $ref: '#/components/parameters/image'
    delete:
      operationId: deleteImage
      tags: [images]
      summary: Remove a name of an image, whose blobs stay until a prune
      description: >-
        A tag and a reference that one pull gave go together. A digest takes all its names along.
      responses:
        '204': {description: The name is gone.}
        '400': {$ref: '#/components/responses/UnclearImage'}
        '404': {$ref: '#/components/responses/NoImage'}
        '409': {$ref: '#/components/responses/ImageInUse'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/images/inspect/{name}:
    parameters:
      - $ref: '#/components/parameters/image'
    get:
      operationId: inspectImage
      tags: [images]
      summary: Show an image and its manifest
      responses:
        '200': {$ref: '#/components/responses/Inspection'}
        '400': {$ref: '#/components/responses/UnclearImage'}
        '404': {$ref: '#/components/responses/NoImage'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/images/inspect:
    get:
      operationId: inspectImageByRef
      tags: [images]
      summary: As inspectImage, for a name with slashes
      parameters:
        - $ref: '#/components/parameters/ref'
      responses:
        '200': {$ref: '#/components/responses/Inspection'}
        '400': {$ref: '#/components/responses/UnclearImage'}
        '404': {$ref: '#/components/responses/NoImage'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/images/tag:
    post:
      operationId: tagImage
      tags: [images]
      summary: Give an image a further name
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [source, target]
              properties:
                source: {$ref: '#/components/schemas/ImageName'}
                target: {$ref: '#/components/schemas/Tag'}
      responses:
        '204': {description: The tag now means that image.}
        '400': {$ref: '#/components/responses/Error', description: '`INVALID_REQUEST`'}
        '404': {$ref: '#/components/responses/NoImage'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/images/pull:
    post:
      operationId: pullImage
      tags: [images]
      summary: Fetch an image from a registry, and tag it
      description: Any failure to fetch is a 500. Neither that nor a client's leaving changes the store.
      parameters:
        - $ref: '#/components/parameters/progress'
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [docker_ref, tag]
              properties:
                docker_ref: {type: string}
                tag: {$ref: '#/components/schemas/Tag'}
                platform: {type: string, description: 'linux/ARCHITECTURE[/VARIANT]; by default the server''s.'}
                with_layers:
                  type: boolean
                  description: Also fetch the layers of an image that can boot without them.
      responses:
        '200':
          description: The image, or progress for a client that accepts events.
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Pulled'}
            text/event-stream:
              x-events:
                progress: {$ref: '#/components/schemas/Progress'}
                complete: {$ref: '#/components/schemas/Pulled'}
                error: {$ref: '#/components/schemas/ErrorEvent'}
        '400': {$ref: '#/components/responses/Error', description: '`INVALID_REQUEST`'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/images/push:
    post:
      operationId: pushImage
      tags: [images]
      summary: Send an image to a registry
      parameters:
        - $ref: '#/components/parameters/progress'
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [source, destination]
              properties:
                source: {$ref: '#/components/schemas/ImageName'}
                destination: {type: string, description: A Docker reference.}
      responses:
        '200':
          description: The request's two fields, or progress for a client that accepts events.
          content:
            application/json:
              schema: {$ref: '#/components/schemas/Pushed'}
            text/event-stream:
              x-events:
                progress: {$ref: '#/components/schemas/Progress'}
                complete: {$ref: '#/components/schemas/Pushed'}
                error: {$ref: '#/components/schemas/ErrorEvent'}
        '400':
          $ref: '#/components/responses/Error'
          description: '`INVALID_REQUEST`; `UNKNOWN_IMAGE` if a blob that it boots from is lost'
        '404': {$ref: '#/components/responses/NoImage'}
        '409':
          $ref: '#/components/responses/Error'
          description: '`LAYERS_MISSING`: it was pulled without them'
        '502':
          $ref: '#/components/responses/Error'
          description: '`CONNECT_FAILED`: the registry cannot be reached'
        default: {$ref: '#/components/responses/AnyError'}

  /api/plugins/listeners:
    get:
      operationId: listListeners
      tags: [bus]
      summary: List the namespaces that have a listener
      security:
        - token: [credentials]
      responses:
        '200':
          description: The listeners, sorted by namespace.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [listeners, extensions]
                properties:
                  listeners:
                    type: array
                    items:
                      type: object
                      additionalProperties: false
                      required: [namespace, created_at]
                      properties:
                        namespace: {type: string}
                        created_at: {$ref: '#/components/schemas/Time'}
                  extensions:
                    $ref: '#/components/schemas/Strings'
                    description: The namespaces that the server enables.
        default: {$ref: '#/components/responses/AnyError'}

  /api/plugins/listeners/{namespace}/messages:
    parameters:
      - $ref: '#/components/parameters/namespace'
    get:
      operationId: listen
      tags: [bus]
      summary: Become the one listener of a namespace
      security:
        - token: [credentials]
      responses:
        '200':
          description: >-
            A stream, whatever the client accepts. It opens with a comment, and ends without an
            event.
          content:
            text/event-stream:
              x-events:
                message: {$ref: '#/components/schemas/Envelope'}
        '400': {$ref: '#/components/responses/Error', description: '`INVALID_NAMESPACE`'}
        '403': {$ref: '#/components/responses/Error', description: '`NAMESPACE_RESERVED`'}
        '409': {$ref: '#/components/responses/Error', description: '`NAMESPACE_ALREADY_REGISTERED`'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/plugins/listeners/{namespace}/respond:
    parameters:
      - $ref: '#/components/parameters/namespace'
    post:
      operationId: respond
      tags: [bus]
      summary: Answer a shed's request
      security:
        - token: [credentials]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              description: An envelope. A missing id, namespace, type or timestamp is filled in.
              required: [shed]
              properties:
                id: {type: string}
                namespace: {type: string}
                type: {type: string, default: response}
                in_reply_to: {type: string, description: The request's id.}
                final: {type: boolean}
                timestamp: {$ref: '#/components/schemas/Time'}
                payload: {}
                shed:
                  type: object
                  required: [name]
                  properties:
                    name: {type: string}
      responses:
        '204': {description: It is on its way to the shed.}
        '400':
          $ref: '#/components/responses/Error'
          description: '`INVALID_NAMESPACE`, `INVALID_BODY`, `MISSING_SHED`'
        '403':
          $ref: '#/components/responses/Error'
          description: '`NAMESPACE_RESERVED`; in secure mode `FORBIDDEN` if it answers no open request'
        '404': {$ref: '#/components/responses/Error', description: '`SHED_NOT_CONNECTED`'}
        default: {$ref: '#/components/responses/AnyError'}

  /api/plugins/sheds:
    get:
      operationId: listConnectedSheds
      tags: [bus]
      summary: List the sheds that are connected to the bus
      security:
        - token: [credentials]
      responses:
        '200':
          description: The sheds.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [sheds]
                properties:
                  sheds: {type: array, items: {$ref: '#/components/schemas/Sender'}}
        default: {$ref: '#/components/responses/AnyError'}

components:
  securitySchemes:
    token:
      type: http
      scheme: bearer
      description: >-
        Needed only in secure mode, where "ssh _bootstrap@HOST SCOPE" gives one. The scopes are
        control and credentials, and neither includes the other. See secure-mode.md.

  parameters:
    shed: {name: name, in: path, required: true, schema: {type: string}}
    image: {name: name, in: path, required: true, schema: {$ref: '#/components/schemas/ImageName'}}
    ref: {name: ref, in: query, required: true, schema: {$ref: '#/components/schemas/ImageName'}}
    namespace:
      name: namespace
      in: path
      required: true
      description: Those that begin with "system:" are reserved.
      schema: {type: string, pattern: '^[!-~]{1,128}$'}
    auth:
      name: auth
      in: query
      description: In secure mode, refuse a missing or stale token here too.
      schema: {const: required}
    progress:
      name: progress
      in: query
      description: Adds progress events about each blob to a stream.
      schema: {const: blob}
    dry_run:
      name: dry_run
      in: query
      description: Give the same report, and remove nothing.
      schema:
        enum: ['true', 'True', 'TRUE', t, T, '1', 'false', 'False', 'FALSE', f, F, '0']
        default: 'false'

  responses:
    AnyError:
      description: |
        | Status | Code | When |
        |---|---|---|
        | 400 | `HTTPS_REQUIRED` | plain HTTP, in secure mode |
        | 401 | `UNAUTHORIZED` | a missing, unknown or expired token |
        | 403 | `FORBIDDEN` | a token of the wrong scope |
        | 403 | `FOREIGN_ORIGIN`, `UNKNOWN_HOST` | the request may be a web page's; see security.md |
        | 404 | `NOT_FOUND` | no such route |
        | 405 | `METHOD_NOT_ALLOWED` | the Allow header lists the path's methods |
        | 413 | `BODY_TOO_LARGE` | more than 2 MiB |
        | 500 | `BACKEND_ERROR` | any other failure |
        | 503 | `SERVER_BUSY` | a limit is reached; try again |
        | 503 | `SHUTTING_DOWN` | the server is ending |
        | 503 | `CANCELLED` | another request ended this one, as a delete does a start |
        | 504 | `TIMEOUT` | a guest, or a part of the server, did not answer |
        | 504 | `SHED_UNRESPONSIVE` | the guest has been silent for `silence_timeout` |
      content:
        application/json:
          schema: {$ref: '#/components/schemas/Error'}
    Error:
      description: A failure.
      content:
        application/json:
          schema: {$ref: '#/components/schemas/Error'}
    NoShed: {$ref: '#/components/responses/Error', description: '`SHED_NOT_FOUND`'}
    NoImage: {$ref: '#/components/responses/Error', description: '`IMAGE_NOT_FOUND`'}
    UnclearImage:
      $ref: '#/components/responses/Error'
      description: '`INVALID_REQUEST`: no name, or the start of several digests'
    ImageInUse:
      $ref: '#/components/responses/Error'
      description: '`IMAGE_IN_USE`: a configured image, or a digest that a shed or snapshot uses'
    GuestSilent:
      $ref: '#/components/responses/Error'
      description: '`CONNECT_FAILED`: the guest''s agent cannot be reached'
    GuestGone:
      $ref: '#/components/responses/Error'
      description: '`SHED_NOT_RUNNING`: the guest ended meanwhile'
    Shed:
      description: The shed.
      content:
        application/json:
          schema: {$ref: '#/components/schemas/Shed'}
    ShedProgress:
      description: Progress, for a client that accepts events.
      content:
        text/event-stream:
          x-events:
            progress: {$ref: '#/components/schemas/Progress'}
            complete: {$ref: '#/components/schemas/Shed'}
            error: {$ref: '#/components/schemas/ErrorEvent'}
    ShedOrProgress:
      description: The shed, or progress for a client that accepts events.
      content:
        application/json:
          schema: {$ref: '#/components/schemas/Shed'}
        text/event-stream:
          x-events:
            progress: {$ref: '#/components/schemas/Progress'}
            complete: {$ref: '#/components/schemas/Shed'}
            error: {$ref: '#/components/schemas/ErrorEvent'}
    Logs:
      description: >-
        The last MiB of each log that is not empty. A stream has the last 64 KiB and then what is
        added, until the shed is deleted.
      content:
        application/json:
          schema: {$ref: '#/components/schemas/Logs'}
        text/event-stream:
          x-events:
            logs: {$ref: '#/components/schemas/Logs'}
            error: {$ref: '#/components/schemas/ErrorEvent'}
    Inspection:
      description: The image.
      content:
        application/json:
          schema:
            type: object
            additionalProperties: false
            required: [image, manifest]
            properties:
              image: {$ref: '#/components/schemas/Image'}
              manifest: {$ref: '#/components/schemas/Manifest'}

  schemas:
    Time: {type: string, format: date-time}
    Digest: {type: string, description: '"sha256:" and 64 hex digits.'}
    Strings: {type: array, items: {type: string}}
    Port: {type: integer, minimum: 1, maximum: 65535}
    Cpus: {type: integer, minimum: 1, maximum: 32}
    MemoryMb: {type: integer, minimum: 128, maximum: 262144}
    NewName: {type: string, pattern: '^[a-z]([a-z0-9-]*[a-z0-9])?$', maxLength: 63}
    Tag: {type: string, pattern: '^[A-Za-z0-9_.-]+$', maxLength: 128}
    ImageName:
      type: string
      description: An alias, a digest or its start, a tag, or a Docker reference.
    Status: {enum: [starting, running, stopped, error]}
    LogName: {enum: [console, install, startup, shutdown]}
    PruneScope: {enum: [instances, images, orphans, logs]}

    ErrorCode:
      description: >-
        INVALID_TYPE, MISSING_NAMESPACE, NO_CONNECTION and CONNECTION_LOST come only from the
        agent's API inside a shed; see extensions.md.
      enum: [
        INVALID_REQUEST, INVALID_SHED_NAME, INVALID_SESSION_NAME, INVALID_SNAPSHOT_NAME,
        SNAPSHOT_BACKEND_MISMATCH, INVALID_PORT, INVALID_REPO_URL, INVALID_LOCAL_DIR, UNKNOWN_IMAGE,
        BACKEND_NOT_ENABLED, INVALID_BODY, MISSING_NAMESPACE, INVALID_NAMESPACE, INVALID_TYPE,
        MISSING_SHED, HTTPS_REQUIRED,
        UNAUTHORIZED, FORBIDDEN, FOREIGN_ORIGIN, UNKNOWN_HOST, NAMESPACE_RESERVED,
        NOT_FOUND, SHED_NOT_FOUND, SNAPSHOT_NOT_FOUND, SESSION_NOT_FOUND, IMAGE_NOT_FOUND,
        SHED_NOT_CONNECTED, METHOD_NOT_ALLOWED,
        SHED_ALREADY_EXISTS, SHED_ALREADY_RUNNING, SHED_ALREADY_STOPPED, IMAGE_IN_USE,
        LAYERS_MISSING, SHED_NOT_STOPPED, SNAPSHOT_ALREADY_EXISTS, SNAPSHOT_SOURCE_RUNNING,
        NAMESPACE_ALREADY_REGISTERED, BODY_TOO_LARGE,
        BACKEND_ERROR, CLONE_FAILED, CONNECT_FAILED, SHED_NOT_RUNNING, TMUX_NOT_AVAILABLE,
        NO_CONNECTION, CONNECTION_LOST, SERVER_BUSY, SHUTTING_DOWN, CANCELLED, TIMEOUT,
        SHED_UNRESPONSIVE]
    Failure:
      type: object
      additionalProperties: false
      required: [code, message]
      properties:
        code: {$ref: '#/components/schemas/ErrorCode'}
        message: {type: string, description: For people. It may have several lines.}
    Error:
      type: object
      additionalProperties: false
      required: [error]
      properties:
        error: {$ref: '#/components/schemas/Failure'}
    ErrorEvent:
      description: Clients read the failure in one place or the other, so it is in both.
      type: object
      additionalProperties: false
      required: [error, code, message]
      properties:
        error: {$ref: '#/components/schemas/Failure'}
        code: {$ref: '#/components/schemas/ErrorCode'}
        message: {type: string}
    Progress:
      type: object
      additionalProperties: false
      required: [phase, message]
      properties:
        phase: {const: ''}
        message: {type: string}
        warning: {const: true}
        output: {const: true, description: The message is a line from git or a hook.}
        kind: {const: blob, description: 'It has no message, but the fields below.'}
        id: {$ref: '#/components/schemas/Digest'}
        status: {enum: [downloading, uploading, exists, done]}
        current: {type: integer, description: The bytes so far.}
        total: {type: integer}

    Info:
      type: object
      additionalProperties: false
      required: [name, version, ssh_port, http_port, backend, auth_mode]
      properties:
        name: {type: string}
        version: {type: string}
        ssh_port: {$ref: '#/components/schemas/Port'}
        http_port: {$ref: '#/components/schemas/Port'}
        https_port: {$ref: '#/components/schemas/Port', description: Only in secure mode.}
        backend: {type: string, description: 'The default one, with detect resolved.'}
        auth_mode: {enum: [open, secure]}
        default_image: {type: string}
        memory_available_mb:
          type: integer
          description: If the host tells; in secure mode, only to a client with a token.

    NewShed:
      type: object
      description: The server's configuration supplies what is left out.
      required: [name]
      properties:
        name: {$ref: '#/components/schemas/NewName'}
        image: {$ref: '#/components/schemas/ImageName'}
        backend: {enum: [detect, qemu, container, firecracker, vz]}
        cpus: {$ref: '#/components/schemas/Cpus'}
        memory_mb: {$ref: '#/components/schemas/MemoryMb'}
        upper_size_bytes:
          type: integer
          description: The size of its sparse disk, 1 to 100 GiB. It is rounded down to 4 KiB.
          minimum: 1073741824
          maximum: 107374182400
        repo: {type: string, description: A repository to clone; see projects.md.}
        no_provision: {type: boolean, description: Skips the clone and the hooks.}
        local_dir:
          type: string
          description: A host directory to mount and land in. It excludes repo; see mounts.md.
        add_dirs:
          $ref: '#/components/schemas/Strings'
          description: Further directories to mount. It needs local_dir.
        from_snapshot:
          type: string
          description: A snapshot to begin with. It excludes image, repo and another disk size.
    Shed:
      type: object
      description: Empty fields are left out.
      additionalProperties: false
      required: [name, status, created_at, backend, container_id]
      properties:
        name: {type: string}
        status: {$ref: '#/components/schemas/Status'}
        error:
          type: string
          description: Why its status is error. A running shed has it if it has lost a helper.
        created_at: {$ref: '#/components/schemas/Time'}
        backend: {type: string}
        container_id: {type: string, description: A label made of the backend and the name.}
        cpus: {type: integer}
        memory_mb: {type: integer}
        image: {type: string, description: As it was named at the create.}
        image_digest: {$ref: '#/components/schemas/Digest', description: The image that it keeps for life.}
        from_snapshot: {type: string}
        forked_from: {type: string}
        repo: {type: string, description: 'The URL that was cloned, without any login.'}
        project_mounts:
          type: array
          description: From local_dir and add_dirs.
          items:
            type: object
            additionalProperties: false
            required: [source, target, readonly]
            properties:
              source: {type: string}
              target: {type: string}
              readonly: {type: boolean}
        landing_dir: {type: string, description: 'Where logins begin, unless that is /home/shed.'}
        rootfs_path: {type: string, description: Its disk on the host.}
        pid: {type: integer, description: Its main process on the host.}
        ip_address: {type: string, description: See networking.md.}
        started_at: {$ref: '#/components/schemas/Time', description: When its agent started.}
        last_healthy: {$ref: '#/components/schemas/Time', description: Its agent's last heartbeat.}
        extensions:
          type: object
          description: The health of each enabled extension, by namespace; see extensions.md.
          additionalProperties:
            type: object
            additionalProperties: false
            required: [guest, host]
            properties:
              guest: {enum: [running, failed, stopped, unknown]}
              host: {enum: [connected, unreachable, unknown]}
              error: {type: string}
    Logs:
      type: object
      additionalProperties: false
      required: [logs]
      properties:
        logs:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [name, text]
            properties:
              name: {$ref: '#/components/schemas/LogName'}
              text: {type: string}
    Ports:
      type: object
      additionalProperties: false
      required: [ports]
      properties:
        ports:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [port]
            properties:
              port: {$ref: '#/components/schemas/Port'}
    Session:
      type: object
      additionalProperties: false
      required: [name, shed_name, created_at, attached, window_count]
      properties:
        name: {type: string}
        shed_name: {type: string}
        created_at: {$ref: '#/components/schemas/Time'}
        attached: {type: boolean}
        window_count: {type: integer}

    Snapshot:
      type: object
      description: All but the last two fields are its snapshot.json.
      additionalProperties: false
      required: [version, name, backend, lower_digest, lower_cached]
      properties:
        version: {const: 2}
        name: {type: string}
        backend: {type: string}
        comment: {type: string}
        created_at: {$ref: '#/components/schemas/Time'}
        source_shed: {type: string}
        source_image: {type: string}
        source_local_dirs:
          $ref: '#/components/schemas/Strings'
          description: The host directories that the source mounted, which it lacks.
        landing_dir: {type: string}
        lower_digest:
          $ref: '#/components/schemas/Digest'
          description: The image that it needs, and keeps from being pruned.
        size_bytes: {type: integer, description: The size of its disk.}
        physical_bytes: {type: integer, description: What that takes on the host.}
        lower_cached: {type: boolean, description: Whether its image is in the store.}
    TakenSnapshot:
      type: object
      additionalProperties: false
      required: [snapshot, warnings]
      properties:
        snapshot: {$ref: '#/components/schemas/Snapshot'}
        warnings: {$ref: '#/components/schemas/Strings'}

    Size:
      type: object
      additionalProperties: false
      required: [logical_bytes, physical_bytes]
      properties:
        logical_bytes: {type: integer, description: The files' lengths.}
        physical_bytes: {type: integer, description: Their blocks.}
    File:
      type: object
      additionalProperties: false
      required: [path, size, kind]
      properties:
        path: {type: string}
        size: {$ref: '#/components/schemas/Size'}
        kind: {enum: [rootfs, console_log, metadata, other, kernel, initrd, tmp, source, lock, upper]}
    Files: {type: array, items: {$ref: '#/components/schemas/File'}}
    DiskUsage:
      type: object
      additionalProperties: false
      required: [server_name, backend, generated_at, images, sheds, snapshots, orphans, totals, notes]
      properties:
        server_name: {type: string}
        backend: {type: string}
        generated_at: {$ref: '#/components/schemas/Time'}
        images:
          type: array
          description: A blob that images share counts for the first of them.
          items:
            type: object
            additionalProperties: false
            required: [name, size]
            properties:
              name: {type: string}
              path: {type: string}
              docker_ref: {type: string}
              size: {$ref: '#/components/schemas/Size'}
        kernel:
          $ref: '#/components/schemas/File'
          description: >-
            The default image's kernel, or else the file of kernel_path. It counts once, in the
            total of images.
        initrd:
          $ref: '#/components/schemas/File'
          description: The default image's own initrd, if it has one. It counts with that image.
        sheds:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [name, status, rootfs, other_files, total]
            properties:
              name: {type: string}
              status: {$ref: '#/components/schemas/Status'}
              image: {type: string}
              rootfs: {$ref: '#/components/schemas/File'}
              console_log: {$ref: '#/components/schemas/File'}
              other_files: {$ref: '#/components/schemas/Files'}
              total: {$ref: '#/components/schemas/Size'}
        snapshots:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [name, rootfs, other_files, total]
            properties:
              name: {type: string}
              source_shed: {type: string}
              rootfs: {$ref: '#/components/schemas/File'}
              other_files: {$ref: '#/components/schemas/Files'}
              total: {$ref: '#/components/schemas/Size'}
        orphans: {$ref: '#/components/schemas/Files'}
        totals:
          type: object
          additionalProperties: false
          required: [images, sheds, snapshots, orphans, all]
          properties:
            images: {$ref: '#/components/schemas/Size'}
            sheds: {$ref: '#/components/schemas/Size'}
            snapshots: {$ref: '#/components/schemas/Size'}
            orphans: {$ref: '#/components/schemas/Size'}
            all: {$ref: '#/components/schemas/Size'}
        notes: {$ref: '#/components/schemas/Strings'}
    PruneReport:
      type: object
      additionalProperties: false
      required: [dry_run, server_name, scope, until, items, skipped, notes, totals]
      properties:
        dry_run: {type: boolean}
        server_name: {type: string}
        scope: {type: array, items: {$ref: '#/components/schemas/PruneScope'}}
        until: {type: string, examples: [72h0m0s]}
        items:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [kind, action, freed]
            properties:
              kind: {enum: [instance, image, tmp, source, console_log]}
              name: {type: string}
              path: {type: string}
              action: {enum: [deleted, truncated]}
              reason: {type: string}
              freed: {$ref: '#/components/schemas/Size'}
              tags: {$ref: '#/components/schemas/Strings', description: Those that go with an image.}
        skipped:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [kind, reason]
            properties:
              kind: {enum: [instance, tmp, source, lock, upper]}
              name: {type: string}
              path: {type: string}
              reason: {type: string}
        notes:
          $ref: '#/components/schemas/Strings'
          description: One that begins "partial failure:" tells of something that is still there.
        totals:
          type: object
          additionalProperties: false
          required: [freed, items]
          properties:
            freed: {$ref: '#/components/schemas/Size'}
            items: {type: integer}

    Image:
      type: object
      additionalProperties: false
      required: [name, source, cached, in_use]
      properties:
        name: {type: string, description: 'Its tag, or else its reference, or else its digest.'}
        source: {enum: [config, user, dangling]}
        cached: {type: boolean, description: Whether a shed could boot from what is in the store.}
        in_use: {type: boolean, description: Whether a shed or snapshot pins it.}
        digest: {$ref: '#/components/schemas/Digest'}
        tag: {type: string}
        docker_ref: {type: string}
        path: {type: string, description: Its root filesystem on the host.}
        size_bytes: {type: integer, description: The length of that file.}
        alias: {type: string, description: Its key in image_aliases.}
        is_default: {const: true}
        boot_only: {const: true, description: Its layers were not pulled.}
        tags: {$ref: '#/components/schemas/Strings', description: 'In a prune, all that go with it.'}
        freed: {$ref: '#/components/schemas/Size', description: In a prune.}
    Blob:
      type: object
      additionalProperties: false
      required: [media_type, digest, size]
      properties:
        media_type: {type: string}
        digest: {$ref: '#/components/schemas/Digest'}
        size: {type: integer}
        annotations: {type: object}
        created: {type: string, description: 'Of a layer, from the image''s history.'}
        created_by: {type: string, description: The step that made a layer.}
    Manifest:
      type: object
      additionalProperties: false
      required: [digest, schema_version, media_type, backend, config, layers]
      properties:
        digest: {$ref: '#/components/schemas/Digest'}
        schema_version: {const: 2}
        media_type: {type: string}
        backend: {type: string, description: The server's default.}
        arch: {type: string}
        created_at: {type: string, description: 'What the image says, or else when it came here.'}
        config: {$ref: '#/components/schemas/Blob'}
        layers: {type: array, items: {$ref: '#/components/schemas/Blob'}}
        annotations: {type: object}
        source_ref: {type: string}
        source_ref_digest:
          $ref: '#/components/schemas/Digest'
          description: What the reference led to, which may be an index.
        variant: {type: string}
        shed_ext_version:
          type: string
          description: >-
            The version of the bundled extensions that its sheds get, which is the server's. An
            image with an initrd of its own gets none, and does not have this field.
        kernel_digest: {$ref: '#/components/schemas/Digest'}
        kernel_size: {type: integer}
        initrd_digest: {$ref: '#/components/schemas/Digest'}
        initrd_size: {type: integer}
        rootfs_logical_size: {type: integer}
        rootfs_physical_size: {type: integer}
    Pulled:
      type: object
      additionalProperties: false
      required: [tag, digest]
      properties:
        tag: {type: string}
        digest: {$ref: '#/components/schemas/Digest'}
    Pushed:
      type: object
      additionalProperties: false
      required: [source, destination]
      properties:
        source: {type: string}
        destination: {type: string}

    Sender:
      type: object
      additionalProperties: false
      required: [name, backend, server]
      properties:
        name: {type: string}
        backend: {type: string}
        server: {type: string}
    Envelope:
      type: object
      description: The server vouches for shed. Every other field is the guest's word.
      additionalProperties: false
      required: [id, namespace, type, final, timestamp, payload, shed]
      properties:
        id: {type: string}
        namespace: {type: string}
        type: {type: string, examples: [request, event]}
        in_reply_to: {type: string}
        final: {type: boolean}
        timestamp: {$ref: '#/components/schemas/Time'}
        payload: {}
        shed: {$ref: '#/components/schemas/Sender'}
