# `deploy` fails on purpose: `verify` is skipped, `alert` runs, and `tidy` would run either way.
apiVersion: orchctl.dev/v1
kind: Pipeline
metadata:
  name: handled
spec:
  defaults: { shell: sh }
  tasks:
    - name: deploy
      command: echo "reason=the disk is full" >>"$ORCH_OUTPUT"; exit 1
    - name: verify
      dependsOn: [deploy]
      command: echo verified
    - name: alert
      dependsOn: [{ name: deploy, when: Failure }]
      env:
        REASON: ${{ tasks.deploy.outputs.reason }}
      command: echo "deploy failed, because $REASON"
    - name: tidy
      dependsOn: [{ name: verify, when: Any }]
      command: echo tidied
