# One computer of a redundant pair: its bridge, and its member of etcd. A third computer runs only etcd.
# docs/redundancy.md says how to make the certificates. Set these variables, such as in a file named .env:
#   NAME=edge-a  ADDRESS=192.0.2.11  ETCD_IMAGE=...  EDGE_A=192.0.2.11  EDGE_B=192.0.2.12  WITNESS=192.0.2.13
#   docker compose -f deploy/compose/pair.yaml up --build --detach      (on edge-a and edge-b)
#   docker compose -f deploy/compose/pair.yaml up --detach etcd         (on witness)
name: fieldbridge

services:
  bridge:
    image: fieldbridge
    build:
      context: ../..
      dockerfile: deploy/Containerfile
    # It does not depend on this computer's etcd: the other two members are enough.
    restart: unless-stopped
    stop_grace_period: 30s
    init: true
    read_only: true
    cap_drop: [ALL]
    ulimits: {rtprio: 1}  # for a worker that feeds a fast hardware watchdog
    security_opt: ["no-new-privileges:true"]
    network_mode: host
    environment:
      NAME: ${NAME:?set NAME to edge-a, edge-b or witness}
      ADDRESS: ${ADDRESS:?set ADDRESS to this computer's IP address}
      EDGE_A: ${EDGE_A:?}
      EDGE_B: ${EDGE_B:?}
      WITNESS: ${WITNESS:?}
    volumes:
      - state:/var/lib/fieldbridge
      - ./pair:/etc/fieldbridge:ro
      - /etc/fieldbridge-etcd:/etc/fieldbridge-etcd:ro
    logging:
      driver: local

  etcd:
    image: ${ETCD_IMAGE:?set ETCD_IMAGE to an image of etcd 3.4 or later}
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    group_add: ["10001"]  # to read the key
    network_mode: host
    command:
      - etcd
      - --name=${NAME}
      - --data-dir=/var/lib/etcd
      - --initial-cluster=edge-a=https://${EDGE_A}:2380,edge-b=https://${EDGE_B}:2380,witness=https://${WITNESS}:2380
      - --listen-client-urls=https://${ADDRESS}:2379
      - --advertise-client-urls=https://${ADDRESS}:2379
      - --listen-peer-urls=https://${ADDRESS}:2380
      - --initial-advertise-peer-urls=https://${ADDRESS}:2380
      - --client-cert-auth
      - --trusted-ca-file=/etc/fieldbridge-etcd/ca.crt
      - --cert-file=/etc/fieldbridge-etcd/tls.crt
      - --key-file=/etc/fieldbridge-etcd/tls.key
      - --peer-client-cert-auth
      - --peer-trusted-ca-file=/etc/fieldbridge-etcd/ca.crt
      - --peer-cert-file=/etc/fieldbridge-etcd/tls.crt
      - --peer-key-file=/etc/fieldbridge-etcd/tls.key
      # Without this, etcd keeps every old value until its database is full.
      - --auto-compaction-retention=1h
    volumes:
      - etcd:/var/lib/etcd
      - /etc/fieldbridge-etcd:/etc/fieldbridge-etcd:ro
    logging:
      driver: local

volumes:
  state:
  etcd:
