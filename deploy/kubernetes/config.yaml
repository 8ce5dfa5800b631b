# One config file for each pod, named after it. Add a pod's file before scaling up.
apiVersion: v1
kind: ConfigMap
metadata:
  name: quadpeer-config
  labels:
    app.kubernetes.io/name: quadpeer
data:
  quadpeer-0.toml: |
    at = "59.9,10.7"
    tags = { site = "oslo" }
  quadpeer-1.toml: |
    at = "48.9,2.4"
    tags = { site = "paris" }
  quadpeer-2.toml: |
    at = "-33.9,151.2"
    tags = { site = "sydney" }
