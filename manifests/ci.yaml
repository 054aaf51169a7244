# Tests every push against Postgres, and deploys the main branch. It needs these Secrets:
# git-login (username, password), hook (token), shop-env (the project's .env) and alerts (url).
apiVersion: orchctl.dev/v1
kind: Pipeline
metadata:
  name: ci
spec:
  source: { git: "https://git.example.com/shop.git", ref: main, secret: git-login }
  trigger: Manual
  webhook:
    secret: { name: hook, key: token }
    auth: HMAC
    if: event == "push"
  timeout: 30m
  defaults: { shell: sh }
  tasks:
    - name: image
      build: { context: app }
    - name: db
      image: postgres:15
      restartPolicy: Always
      env: { POSTGRES_HOST_AUTH_METHOD: trust }
      readinessProbe: { exec: { command: pg_isready -h 127.0.0.1 } }
    - name: test
      dependsOn: [image, { name: db, when: Ready }]
      image: ${{ tasks.image.outputs.image }}
      env: { DATABASE_USER: postgres }
      command: sh test.sh
      artifacts: [{ name: reports, path: "reports/*.txt", when: Always }]
    - name: ship
      dependsOn: [test]
      if: source.branch == "main"
      lock: production
      deploy: { files: [compose.yaml], envFrom: [{ secretRef: { name: shop-env } }] }
  finally:
    - name: alert
      if: run.result == "Failed"
      image: busybox
      timeout: 1m
      env: { URL: "${{ secrets.alerts.url }}" }
      command: wget -qO- --post-data "$ORCH_RUN_ID of $ORCH_COMMIT - $ORCH_RUN_CAUSE" "$URL"
