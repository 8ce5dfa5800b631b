# The seed: a name that resolves to every pod.
apiVersion: v1
kind: Service
metadata:
  name: quadpeer-seeds
  labels:
    app.kubernetes.io/name: quadpeer
spec:
  clusterIP: None
  # A pod is ready only once it has joined, and the first one must find itself to found the overlay.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: quadpeer
  ports:
    - { name: overlay, port: 7420, protocol: UDP, targetPort: overlay }
    - { name: client, port: 7420, protocol: TCP, targetPort: client }
---
# For clients: `--via quadpeer` reaches the peer on the client's own node, so `here` is that node.
apiVersion: v1
kind: Service
metadata:
  name: quadpeer
  labels:
    app.kubernetes.io/name: quadpeer
spec:
  internalTrafficPolicy: Local
  selector:
    app.kubernetes.io/name: quadpeer
  ports:
    - { name: client, port: 7420, protocol: TCP, targetPort: client }
