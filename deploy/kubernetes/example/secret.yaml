# The shape of the Secret, for a tool that fills it in. A peer refuses this placeholder. It is in a
# folder of its own so that `kubectl apply -f deploy/kubernetes` never overwrites the real key.
apiVersion: v1
kind: Secret
metadata:
  name: quadpeer-key
  labels:
    app.kubernetes.io/name: quadpeer
type: Opaque
stringData:
  cluster.key: |
    replace this with the file that `quadpeer keygen` writes
