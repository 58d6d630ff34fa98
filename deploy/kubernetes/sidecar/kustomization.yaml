apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../base
  - application.yaml

# Name the image that you built from deploy/Dockerfile and pushed.
images:
  - name: tallywire
    newName: registry.example.org/tallywire
    newTag: 0.1.0
