"""Tandemcache on a real Kubernetes cluster. docs/kubernetes.md says how to run it."""
