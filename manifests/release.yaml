# Build, test and ship. The artifact goes through the server, so each step may be on any node.
# Needs two nodes with Docker, one labelled role=build and one role=ship:
#   orchctl label node/NAME role=build
apiVersion: orchctl.dev/v1
kind: Pipeline
metadata:
  name: release
spec:
  variables:
    TARGET: staging
  defaults:
    image: busybox
    shell: sh
    workingDir: /tmp
    timeout: 10m
  tasks:
    - name: build
      nodeSelector: { role: build }
      command: |
        mkdir dist
        printf '#!/bin/sh\necho app 1.4.2\n' >dist/app
        chmod +x dist/app
        echo "version=1.4.2" >>"$ORCH_OUTPUT"
      artifacts:
        - { name: dist, path: dist }
    - name: test
      dependsOn: [build]
      fetch:
        - { from: build, name: dist }
      command: dist/app | grep app
      retries: 2
    - name: ship
      nodeSelector: { role: ship }
      dependsOn: [test]
      fetch:
        - { from: build, name: dist, path: /release }
      env:
        VERSION: ${{ tasks.build.outputs.version }}
      command: echo "shipping $(/release/app) as $VERSION to $TARGET"
