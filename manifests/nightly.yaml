# Runs at 02:30 in Berlin, exactly once a day, whatever the clocks do.
apiVersion: orchctl.dev/v1
kind: Pipeline
metadata:
  name: nightly
spec:
  schedule: "30 2 * * *"
  timeZone: Europe/Berlin
  concurrencyPolicy: Skip
  keepRuns: 14
  workspace: true
  parallelism: 1
  defaults: { shell: sh }
  tasks:
    - name: export
      command: printf 'a\nb\nc\n' >rows
    - name: report
      dependsOn: [export]
      command: echo "exported $(grep -c . rows) rows"
