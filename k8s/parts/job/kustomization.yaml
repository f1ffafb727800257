# The job has a cluster of its own, under its own names, so that it shares no object with a serving one.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../cluster, job.yaml]
patches:
  - target: {kind: DaskCluster}
    patch: |
      - {op: replace, path: /metadata/name, value: hch-place}
      - {op: replace, path: /spec/scheduler/service/selector/dask.org~1cluster-name, value: hch-place}
      - {op: add, path: /spec/idleTimeout, value: 3600}
  - target: {kind: DaskAutoscaler}
    patch: |
      - {op: replace, path: /metadata/name, value: hch-place}
      - {op: replace, path: /spec/cluster, value: hch-place}
  - target: {kind: NetworkPolicy}
    patch: |
      - {op: replace, path: /metadata/name, value: hch-place}
      - {op: replace, path: /spec/podSelector/matchLabels/dask.org~1cluster-name, value: hch-place}
      - {op: replace, path: /spec/ingress/0/from/0/podSelector/matchLabels/dask.org~1cluster-name, value: hch-place}
      - {op: replace, path: /spec/ingress/1/from/0/podSelector/matchLabels/app.kubernetes.io~1name, value: hch-place}
