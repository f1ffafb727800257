apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: hch-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 30Gi}
