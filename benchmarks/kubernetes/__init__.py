"""The manifests on real Kubernetes: one node in namespaces of its own, with the real operator and image.

Run it as root: python -m benchmarks.kubernetes WORK
"""
