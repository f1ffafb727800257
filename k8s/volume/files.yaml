# A pod that only holds the volume, for `kubectl cp` and `kubectl exec`.
apiVersion: v1
kind: Pod
metadata:
  name: hch-files
spec:
  automountServiceAccountToken: false
  enableServiceLinks: false
  terminationGracePeriodSeconds: 1
  securityContext:
    runAsNonRoot: true
    runAsUser: 10001
    runAsGroup: 10001
    fsGroup: 10001
    fsGroupChangePolicy: OnRootMismatch
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: files
      image: registry.example.com/hch:0.4.0
      command: [sleep, infinity]
      envFrom:
        - secretRef: {name: hch-s3, optional: true}
      resources:
        requests: {cpu: 10m, memory: 64Mi}
        limits: {memory: 1Gi}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
      volumeMounts:
        - {name: tmp, mountPath: /tmp}
        - {name: data, mountPath: /data}
  volumes:
    - {name: tmp, emptyDir: {}}
    - {name: data, persistentVolumeClaim: {claimName: hch-data}}
