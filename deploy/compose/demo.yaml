# The demo plant:  docker compose -f deploy/compose/demo.yaml up --build
# Then open http://127.0.0.1:8080/, or connect to opc.tcp://127.0.0.1:4840 or Modbus TCP on port 5020.
name: fieldbridge-demo

services:
  bridge:
    image: fieldbridge
    build:
      context: ../..
      dockerfile: deploy/Containerfile
    command: [demo]
    # The demo asks for no password and listens on loopback only, which a published port cannot reach.
    network_mode: host
    init: true
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    volumes:
      - state:/var/lib/fieldbridge

volumes:
  state:
