# One peer on each node, at that node's position.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: quadpeer
  labels:
    app.kubernetes.io/name: quadpeer
spec:
  minReadySeconds: 5
  selector:
    matchLabels:
      app.kubernetes.io/name: quadpeer
  template:
    metadata:
      labels:
        app.kubernetes.io/name: quadpeer
    spec:
      # Kubernetes would add QUADPEER_PORT and more for each Service, and options have that prefix.
      enableServiceLinks: false
      automountServiceAccountToken: false
      # Pods on every node ask their own node's peer, so no taint may keep it away.
      tolerations:
        - operator: Exists
      # The preStop pause, and a graceful leave of at most 10 s.
      terminationGracePeriodSeconds: 20
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: quadpeer
          image: quadpeer:0.4.0
          args:
            - run
            - --name=$(NODE_NAME)
            - --config=/etc/quadpeer/config/$(NODE_NAME).toml
            - --space=geo
            - --listen=0.0.0.0:7420
            - --advertise=$(POD_IP)
            - --join=quadpeer-seeds
            - --http=0.0.0.0:8420
            - --dns=0.0.0.0:8600
            - --log-format=json
          env:
            - name: NODE_NAME
              valueFrom:
                fieldRef: { fieldPath: spec.nodeName }
            - name: POD_IP
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
            # A variable, so that `kubectl exec ds/quadpeer -- quadpeer status` has the key too.
            - name: QUADPEER_KEY_FILE
              value: /etc/quadpeer/key/cluster.key
          ports:
            - { name: overlay, containerPort: 7420, protocol: UDP }
            - { name: client, containerPort: 7420, protocol: TCP }
            - { name: http, containerPort: 8420, protocol: TCP }
            - { name: dns, containerPort: 8600, protocol: UDP }
            - { name: dns-tcp, containerPort: 8600, protocol: TCP }
          # Probes send the pod's IP address as Host, which needs no --http-host.
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
          lifecycle:
            # Keep serving until the Service has stopped sending clients here. SIGTERM follows.
            preStop:
              exec:
                command: [sleep, "3"]
          resources:
            # No CPU limit: a throttled peer looks dead to its neighbours.
            requests: { cpu: 50m, memory: 96Mi }
            limits: { memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            # Without subPath, which would never show a rotated key.
            - { name: key, mountPath: /etc/quadpeer/key, readOnly: true }
            - { name: config, mountPath: /etc/quadpeer/config, readOnly: true }
      volumes:
        - name: key
          secret:
            secretName: quadpeer-key
            defaultMode: 288 # 0440: readable through fsGroup
        - name: config
          configMap:
            name: quadpeer-config
