# Needs nothing but a shell: steps without an image run as processes.
apiVersion: orchctl.dev/v1
kind: Pipeline
metadata:
  name: hello
spec:
  variables:
    TARGET: staging
  defaults: { shell: sh }
  tasks:
    - name: version
      command: echo "tag=1.4.2" >> "$ORCH_OUTPUT"
    - name: test
      command: echo "testing"; sleep 1; echo "12 passed"
      retries: 2
    - name: ship
      dependsOn: [version, test]
      env:
        TAG: ${{ tasks.version.outputs.tag }}
      command: echo "shipping $TAG to $TARGET"
