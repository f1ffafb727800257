apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: hch
resources: [../parts/job]
components: [../parts/volume]
images:
  - {name: hch, newName: registry.example.com/hch, newTag: 0.4.0}
configMapGenerator:
  - name: hch
    literals:
      - HCH_PLACE_SOURCE=/data/Places205_AlexNet_fc7_PCA128.mat
      - RUNS=/data/runs
