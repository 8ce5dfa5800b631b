# /etc/nebula/fleet.yml on a depot, which has a public address with UDP port 4242 open.

pki:
  ca: /etc/nebula/ca.crt
  cert: /etc/nebula/host.crt
  key: /etc/nebula/host.key
  # The fingerprints of revoked certificates. Every machine needs the same list.
  blocklist: []
  # Without this, a revoked machine keeps the tunnels that it has open.
  disconnect_invalid: true

# With one depot, leave this empty: {}
static_host_map:
  "10.77.0.1": ["depot.example.org:4242"]
  "10.77.0.2": ["depot2.example.org:4242"]

lighthouse: { am_lighthouse: true }

listen: { host: 0.0.0.0, port: 4242 }

relay: { am_relay: true }

tun:
  dev: nebula1
  # quadpeer's datagrams need at least 1260.
  mtu: 1300

firewall:
  outbound:
    - { port: any, proto: any, host: any }
  inbound:
    - { port: 7420, proto: udp, group: fleet }
    - { port: 7420, proto: tcp, group: fleet }
    # quadpeer's HTTP server, which only reads.
    - { port: 8420, proto: tcp, group: contractor }
    - { port: 8420, proto: tcp, group: fleet }
