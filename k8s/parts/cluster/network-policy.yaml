# A Dask scheduler or worker runs the code of whoever reaches it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: hch-dask
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: hch}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: hch}
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: hch-serve}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
          podSelector:
            matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
      ports:
        - {protocol: TCP, port: 8786}
        - {protocol: TCP, port: 8787}
