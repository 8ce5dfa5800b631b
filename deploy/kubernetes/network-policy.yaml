# The key guards port 7420. HTTP has no key, so only monitoring may reach it. Probes come from the
# pod's own node, which a policy never blocks.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: quadpeer
  labels:
    app.kubernetes.io/name: quadpeer
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: quadpeer
  policyTypes: [Ingress]
  ingress:
    - ports:
        - { port: 7420, protocol: UDP }
        - { port: 7420, protocol: TCP }
    # DNS has no key either, and is for the pods of this namespace.
    - from:
        - podSelector: {}
      ports:
        - { port: 8600, protocol: UDP }
        - { port: 8600, protocol: TCP }
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - { port: 8420, protocol: TCP }
