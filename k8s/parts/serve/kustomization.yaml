apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../cluster, autoscaler.yaml, deployment.yaml, network-policy.yaml]
patches:
  # The operator removes only workers that have reached the scheduler. Pods that were still starting when
  # the autoscaler first scaled down would stay for good.
  - target: {kind: DaskCluster}
    patch: |
      - {op: replace, path: /spec/worker/replicas, value: 0}
