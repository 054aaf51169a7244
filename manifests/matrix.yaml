# One copy of `test` for each combination. `publish` waits for all four.
apiVersion: orchctl.dev/v1
kind: Pipeline
metadata:
  name: matrix
spec:
  defaults: { shell: sh }
  tasks:
    - name: test
      matrix:
        DATABASE: [postgres, sqlite]
        VERSION: [1.10, 2.0]
      command: echo "testing $VERSION on $DATABASE"
    - name: publish
      dependsOn: [test]
      command: echo published
