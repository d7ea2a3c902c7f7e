# A real site, with a serial port, a CAN bus and a PCI card, and no privileges. Keep the ones that you have.
#   export DIALOUT_GID=$(getent group dialout | cut -d: -f3)
#   docker compose -f deploy/compose/site.yaml up --build --detach
name: fieldbridge

services:
  bridge:
    image: fieldbridge
    build:
      context: ../..
      dockerfile: deploy/Containerfile
    restart: unless-stopped
    stop_grace_period: 30s
    init: true
    read_only: true
    cap_drop: [ALL]
    ulimits: {rtprio: 1}  # for a worker that feeds a fast hardware watchdog
    security_opt: ["no-new-privileges:true"]

    # CAN: can0 is a network interface, so it comes with the host's network. Bring it up on the host.
    # This also shows the bridge each Modbus client's true address, which `allow_write` depends on.
    network_mode: host

    # Serial: the name is from ../systemd/70-fieldbridge.rules. Each must exist when the container starts.
    devices:
      - /dev/fieldbridge/cutter:/dev/fieldbridge/cutter
    # The host's group that owns the port and, by those rules, the PCI card's memory.
    group_add:
      - "${DIALOUT_GID:?set DIALOUT_GID to the number of the host's dialout group}"

    volumes:
      - state:/var/lib/fieldbridge
      # The folder, not the file: an editor replaces the file, and a mount would keep the old one.
      - ./config:/etc/fieldbridge:ro
      # PCI: one memory region of one card (see `lspci -D -v`). It goes outside /sys, which is read-only in here.
      - type: bind
        source: /sys/bus/pci/devices/0000:03:00.0/resource2
        target: /mnt/loop-controller
        bind:
          create_host_path: false

    logging:
      driver: local

volumes:
  state:
