# /etc/nebula/fleet.yml on a contractor's machine. It runs no peer, and has no cluster key.

pki:
  ca: /etc/nebula/ca.crt
  cert: /etc/nebula/host.crt
  key: /etc/nebula/host.key
  # The fingerprints of revoked certificates. Every machine needs the same list.
  blocklist: []
  # Without this, a revoked machine keeps the tunnels that it has open.
  disconnect_invalid: true

# Each depot's address in the mesh, and its public one. With one depot, delete the second throughout.
static_host_map:
  "10.77.0.1": ["depot.example.org:4242"]
  "10.77.0.2": ["depot2.example.org:4242"]

lighthouse:
  hosts: ["10.77.0.1", "10.77.0.2"]

listen: { host: 0.0.0.0, port: 0 }

# It keeps the NAT's mapping open, so that a depot can reach this machine.
punchy: { punch: true, respond: true }

tun:
  dev: nebula1
  # quadpeer's datagrams need at least 1260.
  mtu: 1300

firewall:
  outbound:
    - { port: any, proto: any, host: any }
  inbound: []
