import { describe, expect, test } from "vitest";
import { stringify } from "yaml";
import { convert, refusal } from "../../../test/support/formats.ts";

const main = (fields) => ({ name: "main", image: "busybox", ...fields });
const object = (apiVersion, kind) => (spec, metadata) =>
  stringify(
    { apiVersion, kind, metadata: { name: "app", ...metadata }, spec },
    { aliasDuplicateObjects: false },
  );
const pod = (container, spec, metadata) =>
  object("v1", "Pod")({ containers: [main(container)], ...spec }, metadata);
const workload = (kind) => (spec, container) =>
  object(
    "apps/v1",
    kind,
  )({
    selector: { matchLabels: { app: "a" } },
    template: { metadata: { labels: { app: "a" } }, spec: { containers: [main(container)] } },
    ...spec,
  });
const jobSpec = (spec, podSpec) => ({
  template: { spec: { restartPolicy: "Never", containers: [main()], ...podSpec } },
  ...spec,
});
const job = (spec, podSpec) => object("batch/v1", "Job")(jobSpec(spec, podSpec));
const field = (name, fieldPath) => ({ name, valueFrom: { fieldRef: { fieldPath } } });
const specOf = async (text, kind = "Task") => (await convert(text)).find(kind).spec;
const CONFIG = "\n---\n{apiVersion: v1, kind: ConfigMap, metadata: {name: conf}, data: {HOST: db}}";

describe("a Pod", () => {
  test("is a Task with Kubernetes' defaults", async () => {
    expect(await specOf(pod())).toEqual({
      image: "busybox",
      restartPolicy: "Always",
      terminationGracePeriodSeconds: 30,
      hostname: "app",
    });
  });

  test("keeps the meaning of its variables", async () => {
    const spec = await specOf(
      pod({
        args: ["$(URL)"],
        resources: { limits: { memory: "64Mi" } },
        envFrom: [{ configMapRef: { name: "conf" }, prefix: "C_" }],
        env: [
          { name: "PASS", valueFrom: { secretKeyRef: { name: "db", key: "pass" } } },
          { name: "URL", value: "$(PASS)@$(C_HOST) $(LATER) $$(PASS) ${{ x }}" },
          field("LATER", "spec.nodeName"),
          field("WHO", "spec.serviceAccountName"),
          {
            name: "MB",
            valueFrom: { resourceFieldRef: { resource: "limits.memory", divisor: "1Mi" } },
          },
        ],
      }) + CONFIG,
    );
    expect(spec.expandArgs).toBe(true);
    expect(spec.env).toEqual({
      PASS: "${{ secrets.db.pass }}",
      URL: "${{ secrets.db.pass }}@${{ config.conf.HOST }} $(LATER) $(PASS) $${{ x }}",
      LATER: "${{ task.node }}",
      WHO: "default",
      MB: "64",
    });
  });

  test("has its other containers as sidecars, under the pod's security context", async () => {
    const spec = await specOf(
      pod(undefined, {
        securityContext: { runAsUser: 7, fsGroup: 9 },
        initContainers: [main({ name: "init" }), main({ name: "native", restartPolicy: "Always" })],
        containers: [
          main({ readinessProbe: { httpGet: { port: "http", path: "ok" }, periodSeconds: 0 } }),
          main({
            name: "proxy",
            ports: [{ name: "http", containerPort: 80, hostPort: 0 }],
            securityContext: { runAsUser: 8 },
          }),
        ],
      }),
    );
    expect(spec.readinessProbe).toEqual({ httpGet: { port: "http", path: "/ok" } });
    expect(spec.initContainers).toMatchObject([
      { name: "init", securityContext: { runAsUser: 7 } },
    ]);
    expect(spec.sidecars.map(({ name }) => name)).toEqual(["native", "proxy"]);
    expect(spec.sidecars[1].ports).toEqual([{ name: "http", containerPort: 80 }]);
    expect(spec.sidecars[1].securityContext).toEqual({ runAsUser: 8, supplementalGroups: [9] });
  });

  test("mounts claims and the files of a projected volume", async () => {
    const volumeMounts = [
      { name: "data", mountPath: "/data" },
      { name: "all", mountPath: "/etc/all" },
    ];
    const sources = [
      { configMap: { name: "conf" } },
      { secret: { name: "tls", items: [{ key: "k", path: "tls/key" }] } },
    ];
    const volumes = [
      { name: "data", persistentVolumeClaim: { claimName: "disk", readOnly: true } },
      { name: "all", projected: { sources } },
    ];
    const spec = await specOf(pod({ volumeMounts }, { volumes }) + CONFIG);
    expect(spec.volumes[0]).toEqual({ name: "data", volume: { name: "disk" } });
    expect(spec.volumeMounts).toEqual([
      { name: "data", mountPath: "/data", readOnly: true },
      { name: "all-0", mountPath: "/etc/all/HOST", subPath: "HOST" },
      { name: "all-1", mountPath: "/etc/all/tls/key", subPath: "tls/key" },
    ]);
  });

  test("lets its fsGroup read the files that others cannot", async () => {
    const volumes = [
      { name: "open", secret: { secretName: "a" } },
      { name: "closed", secret: { secretName: "a", defaultMode: 0o400 } },
    ];
    const spec = await specOf(pod({}, { volumes, securityContext: { fsGroup: 9 } }));
    expect(spec.volumes.map(({ secret }) => secret)).toEqual([
      { secretName: "a" },
      { secretName: "a", defaultMode: 0o440, gid: 9 },
    ]);
  });

  test("is placed by its required node affinity", async () => {
    const matchExpressions = [{ key: "disk", operator: "In", values: ["ssd"] }];
    const nodeAffinity = {
      requiredDuringSchedulingIgnoredDuringExecution: { nodeSelectorTerms: [{ matchExpressions }] },
    };
    expect((await specOf(pod({}, { affinity: { nodeAffinity } }))).nodeRequirements).toEqual(
      matchExpressions,
    );
  });
});

test("a Deployment updates at Kubernetes' pace, and leaves replicas alone unless it sets them", async () => {
  expect(
    await specOf(workload("Deployment")({ progressDeadlineSeconds: 60 }), "Deployment"),
  ).toEqual({
    strategy: { rollingUpdate: { maxUnavailable: "25%" } },
    progressDeadline: "60s",
    template: {
      metadata: { labels: { app: "a" } },
      spec: { image: "busybox", terminationGracePeriodSeconds: 30 },
    },
  });
});

test("a DaemonSet keeps its pace", async () => {
  const text = workload("DaemonSet")({
    updateStrategy: { rollingUpdate: { maxUnavailable: "10%" } },
  });
  expect((await specOf(text, "DaemonSet")).maxUnavailable).toBe("10%");
});

test("a StatefulSet has stable names and a Volume for each slot", async () => {
  const claim = {
    metadata: { name: "data" },
    spec: { resources: { requests: { storage: "1Gi" } } },
  };
  const text = workload("StatefulSet")(
    { replicas: 2, serviceName: "app", volumeClaimTemplates: [claim] },
    { env: [field("POD", "metadata.name")], volumeMounts: [{ name: "data", mountPath: "/data" }] },
  );
  expect(await specOf(text, "Deployment")).toMatchObject({
    replicas: 2,
    stableHostnames: true,
    ordered: true,
    slotVolumes: [{ name: "data", size: "1Gi" }],
    template: { spec: { env: { POD: "app-${{ task.labels.orchctl.dev/slot }}" } } },
  });
});

describe("a Job", () => {
  test.each([
    [undefined, 6],
    [0, 0],
    [2, 2],
  ])("with backoffLimit %s has %s retries", async (backoffLimit, retries) => {
    const spec = await specOf(job({ backoffLimit }, { restartPolicy: "OnFailure" }));
    expect([spec.retries, spec.restartPolicy]).toEqual([retries, undefined]);
  });

  test("runs its completions one at a time, within one deadline", async () => {
    expect(
      await specOf(job({ completions: 3, activeDeadlineSeconds: 9 }), "Pipeline"),
    ).toMatchObject({
      parallelism: 1,
      timeout: "9s",
      tasks: [{ matrix: { ORCH_COMPLETION: ["0", "1", "2"] } }],
    });
  });

  test("gives its index to every container", async () => {
    const env = [
      field("I", "metadata.annotations['batch.kubernetes.io/job-completion-index']"),
      { name: "F", value: "part-$(JOB_COMPLETION_INDEX)" },
    ];
    const text = job(
      { completions: 2, completionMode: "Indexed" },
      { initContainers: [main({ name: "init", env })] },
    );
    expect((await specOf(text, "Pipeline")).tasks[1]).toMatchObject({
      hostname: "app-1",
      env: { JOB_COMPLETION_INDEX: "1" },
      initContainers: [{ env: { I: "1", F: "part-1" } }],
    });
  });

  test("on a schedule is a Pipeline", async () => {
    const cron = {
      schedule: "0 3 ? * *",
      timeZone: "Europe/Berlin",
      concurrencyPolicy: "Forbid",
      startingDeadlineSeconds: 60,
    };
    expect(
      await specOf(
        object("batch/v1", "CronJob")({ ...cron, jobTemplate: { spec: jobSpec() } }),
        "Pipeline",
      ),
    ).toMatchObject({
      schedule: "0 3 * * *",
      timeZone: "Europe/Berlin",
      concurrencyPolicy: "Skip",
      catchUp: "60s",
      keepRuns: 4,
      tasks: [{ name: "main", retries: 6 }],
    });
  });
});

describe("the output of kubectl get", () => {
  const EXPORTED = `apiVersion: v1
kind: List
metadata: {resourceVersion: ""}
items:
  - apiVersion: v1
    kind: Pod
    metadata: {name: solo, uid: u1, resourceVersion: "7", creationTimestamp: "2024-01-01T00:00:00Z"}
    spec:
      containers:
        - name: main
          image: busybox
          resources: {}
          terminationMessagePath: /dev/termination-log
          terminationMessagePolicy: File
          volumeMounts: [{name: kube-api-access-x1, mountPath: /var/run/secrets/kubernetes.io/serviceaccount}]
      dnsPolicy: ClusterFirst
      enableServiceLinks: true
      nodeName: their-node
      preemptionPolicy: PreemptLowerPriority
      priority: 0
      schedulerName: default-scheduler
      securityContext: {}
      serviceAccount: default
      serviceAccountName: default
      tolerations: [{effect: NoExecute, key: node.kubernetes.io/not-ready, operator: Exists, tolerationSeconds: 300}]
      volumes: [{name: kube-api-access-x1, projected: {sources: [{serviceAccountToken: {path: token}}]}}]
    status: {phase: Running}
  - apiVersion: v1
    kind: Service
    metadata: {name: web, uid: u2, finalizers: [service.kubernetes.io/load-balancer-cleanup]}
    spec: {clusterIP: 172.20.0.9, clusterIPs: [172.20.0.9], ipFamilies: [IPv4], internalTrafficPolicy: Cluster, ports: [{port: 80}]}
    status: {loadBalancer: {}}
  - apiVersion: v1
    kind: PersistentVolumeClaim
    metadata: {name: disk, uid: u3, finalizers: [kubernetes.io/pvc-protection], annotations: {pv.kubernetes.io/bind-completed: "yes"}}
    spec: {accessModes: [ReadWriteOnce], volumeMode: Filesystem, resources: {requests: {storage: 1Gi}}}
`;

  test("applies without what belonged to the other cluster", async () => {
    const { find, warnings, losses } = await convert(EXPORTED);
    expect([...warnings, ...losses]).toEqual([]);
    expect(find("Task").spec).toEqual({ ...(await specOf(pod())), hostname: "solo" });
    expect(find("Service").metadata).toEqual({ name: "web" });
    expect(find("Service").spec).toEqual({
      ports: [{ port: 80, protocol: "TCP", targetPort: 80 }],
    });
    expect(find("Volume")).toMatchObject({ spec: { size: "1Gi" } });
    expect(find("Volume").metadata).toEqual({ name: "disk" });
  });

  test("leaves out what a controller made", async () => {
    const owner = {
      apiVersion: "apps/v1",
      kind: "ReplicaSet",
      name: "web-1",
      uid: "o",
      controller: true,
    };
    expect(await convert(pod({}, {}, { uid: "u", ownerReferences: [owner] }))).toMatchObject({
      objects: [],
      warnings: [expect.stringContaining("because ReplicaSet web-1 made it")],
    });
  });
});

const service = (spec) => object("v1", "Service")({ ports: [{ port: 80 }], ...spec });
const ingress = (annotations) =>
  object("networking.k8s.io/v1", "Ingress")(
    { defaultBackend: { service: { name: "a", port: { number: 80 } } } },
    { annotations },
  );

test.each([
  [
    pod({ lifecycle: { postStart: { exec: { command: ["x"] } } } }),
    "10: spec.containers[0].lifecycle.postStart",
  ],
  [
    pod({ resources: { limits: { "amd.com/gpu": 1 } } }),
    "11: spec.containers[0].resources.limits[amd.com/gpu]",
  ],
  [
    pod({ envFrom: [{ secretRef: { name: "s" } }], env: [{ name: "A", value: "$(B)" }] }),
    "12: spec.containers[0].env",
  ],
  [pod({}, { hostPID: true, hostIPC: false }), "9: spec.hostPID"],
  [
    pod(
      {},
      { containers: [main(), main({ name: "b", livenessProbe: { tcpSocket: { port: 1 } } })] },
    ),
    "11: spec.containers[1].livenessProbe",
  ],
  [service({ selector: { "job-name": "a" } }), "9: spec.selector.job-name"],
  [service({ trafficDistribution: "PreferClose" }), "8: spec.trafficDistribution"],
  [object("autoscaling/v2", "HorizontalPodAutoscaler")({}), "2: kind"],
])("a field that is not honoured gets one warning: %#", async (text, place) => {
  expect(await convert(text)).toMatchObject({
    warnings: [expect.stringContaining(`f.yaml:${place}: `)],
    losses: [],
  });
});

test.each([
  [pod({}, { runtimeClassName: "gvisor" }), "9: spec.runtimeClassName"],
  [
    pod({ securityContext: { seccompProfile: { type: "Localhost" } } }),
    "10: spec.containers[0].securityContext.seccompProfile",
  ],
  [
    pod({}, { volumes: [{ name: "v", nfs: { server: "s", path: "/" } }] }),
    "11: spec.volumes[0].nfs",
  ],
  [object("v1", "PersistentVolumeClaim")({ volumeName: "old" }), "6: spec.volumeName"],
  [service({ loadBalancerSourceRanges: ["10.0.0.0/8"] }), "8: spec.loadBalancerSourceRanges"],
  [
    ingress({ "nginx.ingress.kubernetes.io/auth-type": "basic" }),
    "6: metadata.annotations[nginx.ingress.kubernetes.io/auth-type]",
  ],
  [object("v1", "ResourceQuota")({}), "2: kind"],
])("a loss of isolation or data has to be accepted: %#", async (text, place) => {
  expect(await convert(text)).toMatchObject({
    losses: [expect.stringContaining(`f.yaml:${place}: `)],
    warnings: [],
  });
});

test.each([
  [
    pod({ comand: ["x"] }),
    /:9: spec.containers\[0\].comand: unknown field; did you mean "command"/,
  ],
  [pod({ resources: { limits: { memroy: "1Gi" } } }), /:11: .*did you mean "memory"/],
  [pod({ env: [field("A", "spec.nope")] }), /:13: .*fieldPath: "spec.nope" is not a pod's field/],
  [pod({ volumeMounts: [{ name: "v", mountPath: "/v" }] }), /:10: .*no volume named "v"/],
  [pod({ livenessProbe: { tcpSocket: { port: "web" } } }), /:9: .*no port named "web"/],
  [service({ selecter: {} }), /:8: spec.selecter: unknown field; did you mean "selector"/],
  [
    workload("Deployment")({ selector: { matchLabels: { app: "b" } } }),
    /:6: spec.selector: does not match/,
  ],
  [job({}, { restartPolicy: "Always" }), /:8: .*restartPolicy: must be Never or OnFailure/],
  [
    object("batch/v1", "CronJob")({ schedule: "soon", jobTemplate: { spec: jobSpec() } }),
    /:6: spec.schedule: must be/,
  ],
])("a mistake is refused at its line: %#", async (text, message) => {
  expect(await refusal(text)).toMatch(message);
});
