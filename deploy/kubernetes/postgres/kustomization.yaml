# Three coordinators on a PostgreSQL that you provide.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../base
  - disruption-budget.yaml
  - network-policy.yaml

patches:
  - path: coordinator.yaml

# Write this file first, with the line TALLYWIRE_DATABASE=postgresql://USER:PASSWORD@HOST/NAME
secretGenerator:
  - name: tallywire-database
    envs:
      - database.env

# Name the image that you built from deploy/Dockerfile and pushed.
images:
  - name: tallywire
    newName: registry.example.org/tallywire
    newTag: 0.1.0
