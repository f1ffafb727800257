apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: hch
spec:
  cluster: hch
  minimum: 0 # a driver's waiting task brings the first worker back
  maximum: 8
