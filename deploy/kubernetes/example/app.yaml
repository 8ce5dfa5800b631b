# An application that registers itself as `web`, and resolves other services through its node's peer.
apiVersion: v1
kind: Service
metadata:
  name: quadpeer-dns
spec:
  # Any free address in your cluster's range for Services. A pod can name a DNS server only by address.
  clusterIP: 10.96.0.53
  internalTrafficPolicy: Local
  selector:
    app.kubernetes.io/name: quadpeer
  ports:
    - { name: dns, port: 53, protocol: UDP, targetPort: dns }
    - { name: dns-tcp, port: 53, protocol: TCP, targetPort: dns-tcp }
---
apiVersion: v1
kind: Pod
metadata:
  name: web
spec:
  enableServiceLinks: false
  securityContext:
    fsGroup: 10001
  # The peer refuses every name outside its zone, and glibc then asks the next server.
  dnsPolicy: None
  dnsConfig:
    # The address above, and that of the Service kube-dns.
    nameservers: [10.96.0.53, 10.96.0.10]
    searches: [default.svc.cluster.local, svc.cluster.local]
    options: [{ name: timeout, value: "1" }]
  containers:
    - name: app
      image: quadpeer:0.4.0 # Your own image goes here.
      command: [python3, -m, http.server, "8080"]
    - name: register
      image: quadpeer:0.4.0
      command:
        - sh
        - -c
        - |
          instance="web=[$POD_IP]:8080"
          trap 'quadpeer withdraw "$instance"; exit 0' TERM
          while true; do
              python3 -c "import socket; socket.create_connection(('$POD_IP', 8080), 1)" 2>/dev/null &&
                  quadpeer offer "$instance" --ttl 10s >/dev/null 2>&1 ||
                  quadpeer withdraw "$instance" >/dev/null 2>&1
              sleep 3 &
              wait
          done
      env:
        - name: POD_IP
          valueFrom:
            fieldRef: { fieldPath: status.podIP }
        - name: QUADPEER_VIA
          value: quadpeer
        # Better still is a client key with the role admin, in a Secret of its own.
        - name: QUADPEER_KEY_FILE
          value: /etc/quadpeer/key/cluster.key
      volumeMounts:
        - { name: key, mountPath: /etc/quadpeer/key, readOnly: true }
  volumes:
    - name: key
      secret:
        secretName: quadpeer-key
        defaultMode: 288 # 0440: readable through fsGroup
