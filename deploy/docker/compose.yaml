# One peer for this machine, set up by /etc/quadpeer/quadpeer.toml. See docs/guide/deployment.md.
services:
  quadpeer:
    image: quadpeer:0.4.0
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
    command: [run, --config, /etc/quadpeer/quadpeer.toml, --state-dir, /var/lib/quadpeer]
    # Behind Docker's bridge, multicast does not reach the LAN and the address is a private one.
    network_mode: host
    environment:
      QUADPEER_KEY_FILE: /etc/quadpeer/cluster.key # also for `exec quadpeer quadpeer status`
    volumes:
      # The folder, since a file mounted on its own keeps its old content when it is replaced.
      - /etc/quadpeer:/etc/quadpeer:ro
      - state:/var/lib/quadpeer
    healthcheck:
      # The address is `http` in the config file. Docker may set proxy variables, which this ignores.
      test:
        - CMD
        - python
        - -c
        - >-
          import http.client, sys;
          peer = http.client.HTTPConnection('127.0.0.1', 8420);
          peer.request('GET', '/readyz');
          sys.exit(peer.getresponse().status != 200)
      interval: 10s
      timeout: 5s
      start_period: 30s
    restart: unless-stopped
    stop_grace_period: 15s # a graceful leave takes at most 10 s
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

volumes:
  state:
