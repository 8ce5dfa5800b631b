# One config file for each node, named after it. Add a node's file before the node joins.
apiVersion: v1
kind: ConfigMap
metadata:
  name: quadpeer-config
  labels:
    app.kubernetes.io/name: quadpeer
data:
  node-0.toml: |
    at = "59.9,10.7"
    tags = { site = "oslo" }
  node-1.toml: |
    at = "48.9,2.4"
    tags = { site = "paris" }
  node-2.toml: |
    at = "-33.9,151.2"
    tags = { site = "sydney" }
