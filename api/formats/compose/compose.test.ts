import { describe, expect, test } from "vitest";
import { convert, refusal } from "../../../test/support/formats.ts";

/** A file with the service `web`, whose fields start on line 4. */
const web = (fields, rest = "") =>
  `services:\n  web:\n    image: busybox\n${fields.replaceAll(/^/gm, "    ")}\n${rest}`;

async function specOf(given, context) {
  const { objects } = await convert(given, context);
  const { spec } = objects.find(
    ({ kind, metadata }) => /Task|Dep|Daemon/.test(kind) && metadata.name === "shop-web",
  );
  return spec.template?.spec ?? spec;
}

test.each([
  [`command: echo "a b" $$HOME`, { args: ["echo", "a b", "$HOME"] }],
  ["entrypoint: sh -c\ncommand: [date]", { command: ["sh", "-c"], args: ["date"] }],
  ['entrypoint: ""\ncommand: date -u', { command: ["date", "-u"] }],
  [
    "environment: [A=b=c, 'T=$${{ secrets.a.b }}']",
    { env: { A: "b=c", T: "$${{ secrets.a.b }}" } },
  ],
  ["user: 1000:50\nworking_dir: /app", { user: "1000:50", workingDir: "/app" }],
  [
    "stop_signal: int\nstop_grace_period: 1m30s",
    { stopSignal: "SIGINT", terminationGracePeriodSeconds: 90 },
  ],
  ["restart: on-failure:3", { restartPolicy: "OnFailure", retries: 3 }],
  ["restart: no", { restartPolicy: "Never" }],
  ["pull_policy: always\nnetwork_mode: host", { imagePullPolicy: "Always", hostNetwork: true }],
  [
    "extra_hosts: ['a:10.0.0.1', 'b=[::1]']",
    {
      hostAliases: [
        { ip: "10.0.0.1", hostnames: ["a"] },
        { ip: "::1", hostnames: ["b"] },
      ],
    },
  ],
  [
    "mem_limit: 1.5g\ncpus: 0.5",
    {
      resources: {
        limits: { cpu: "0.5", memory: "1.5Gi" },
        requests: { cpu: "100m", memory: "0" },
      },
    },
  ],
  [
    "cap_add: [NET_ADMIN]\ncap_drop: [ALL]\nread_only: ${RO:-true}\nsecurity_opt: ['no-new-privileges:true']",
    {
      securityContext: {
        capabilities: { add: ["NET_ADMIN"], drop: ["ALL"] },
        readOnlyRootFilesystem: true,
        allowPrivilegeEscalation: false,
      },
    },
  ],
  [
    "healthcheck: {test: [CMD, ls, /ok], interval: 500ms, retries: 5}",
    {
      readinessProbe: {
        exec: { command: ["ls", "/ok"] },
        periodSeconds: 0.5,
        timeoutSeconds: 30,
        failureThreshold: 5,
      },
    },
  ],
  [
    "deploy: {placement: {constraints: [node.labels.disk != hdd]}}",
    { nodeRequirements: [{ key: "disk", operator: "NotIn", values: ["hdd"] }] },
  ],
])("%j is honoured", async (fields, wanted) => {
  expect(await specOf(web(fields))).toEqual({ image: "busybox", dnsScope: "shop", ...wanted });
  expect((await convert(web(fields))).warnings).toEqual([]);
});

test.each([
  ["80", [{ containerPort: 80, hostPort: 0 }]],
  ["22:22", [{ containerPort: 22, hostPort: 22 }]],
  ["127.0.0.1::53/udp", [{ containerPort: 53, hostPort: 0, hostIP: "127.0.0.1", protocol: "UDP" }]],
  ["'[::1]:81:80'", [{ containerPort: 80, hostPort: 81, hostIP: "::1" }]],
  [
    "90-91:80-81",
    [
      { containerPort: 80, hostPort: 90 },
      { containerPort: 81, hostPort: 91 },
    ],
  ],
  [
    "{target: 80, published: 8080, host_ip: 10.0.0.1}",
    [{ containerPort: 80, hostPort: 8080, hostIP: "10.0.0.1" }],
  ],
  [
    "81:80\nexpose: [80, 53/udp]",
    [
      { containerPort: 80, hostPort: 81 },
      { containerPort: 53, protocol: "UDP" },
    ],
  ],
])("the port %j", async (written, ports) => {
  expect((await specOf(web(`ports:\n  - ${written}`))).ports).toEqual(ports);
});

test.each([
  ["", "Task"],
  ["restart: on-failure", "Task"],
  ["restart: unless-stopped", "Deployment"],
  ["deploy:\n  replicas: ${COUNT:-2}", "Deployment"],
  ["deploy: {mode: global}", "DaemonSet"],
])("a service with %j is a %s", async (fields, kind) => {
  expect((await convert(web(fields))).objects.map((each) => each.kind)).toEqual(["Service", kind]);
});

test("an update stops the old task first, unless the file says otherwise", async () => {
  const strategy = async (fields) =>
    (await convert(web(`restart: always\n${fields}`))).find("Deployment").spec.strategy;
  expect(await strategy("")).toEqual({ type: "Recreate" });
  expect(await strategy("deploy: {update_config: {order: start-first}}")).toEqual({
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 },
  });
});

test("each condition of depends_on is kept", async () => {
  const others = `  db: {image: busybox, restart: always, healthcheck: {test: "true"}}
  migrate: {image: busybox}
  cache: {image: busybox}
  debug: {image: busybox, profiles: [debug]}`;
  const fields = `depends_on:
  db: {condition: service_healthy}
  migrate: {condition: service_completed_successfully}
  cache: {condition: service_started}
  debug: {condition: service_started, required: false}`;
  expect((await specOf(web(fields, others))).dependsOn).toEqual([
    { kind: "Deployment", name: "shop-db", when: "Ready" },
    { name: "shop-migrate", when: "Success" },
    { kind: "Task", name: "shop-cache", when: "Started" },
  ]);
});

describe("names", () => {
  test("a service answers to every name that the file gives it", async () => {
    const { find } = await convert(
      web(
        "links: ['my_db:sql']",
        "  my_db: {image: busybox, container_name: pg, networks: {default: {aliases: [main]}}}",
      ),
    );
    expect(find("Service", "shop-my-db").metadata.annotations).toEqual({
      "orchctl.dev/aliases": "my_db,pg,main,sql",
    });
  });

  test("services that differ only in punctuation stay apart", async () => {
    const { objects } = await convert("services: {a_b: {image: busybox}, a-b: {image: busybox}}");
    expect(new Set(objects.map(({ metadata }) => metadata.name)).size).toBe(2);
  });

  test.each([
    [{}, "", "shop"],
    [{}, "name: My_App", "my-app"],
    [{ files: { ".env": "COMPOSE_PROJECT_NAME=env" } }, "name: file", "env"],
    [{ project: "flag", environment: { COMPOSE_PROJECT_NAME: "env" } }, "", "flag"],
  ])("with %j and %j the project is %s", async (context, top, name) => {
    expect((await convert(web("", top), context)).find("Task").metadata.name).toBe(`${name}-web`);
  });
});

test("environment wins over env_file, and the caller's variables over .env", async () => {
  const files = {
    ".env": "X=dot\nY=dot",
    "a.env": "A=first\nB=first\nC=first",
    "b.env": "\ufeffB=second\r\n",
  };
  const fields =
    "env_file: [a.env, b.env, {path: none.env, required: false}]\nenvironment: [C=own, XY=$X$Y, Y, UNSET]";
  expect((await specOf(web(fields), { files, environment: { X: "shell" } })).env).toEqual({
    A: "first",
    B: "second",
    C: "own",
    XY: "shelldot",
    Y: "dot",
  });
});

describe("storage", () => {
  const backings = ({ volumeMounts, volumes }) =>
    Object.fromEntries(
      volumeMounts.map(({ name, mountPath, ...rest }) => [
        mountPath,
        { ...rest, ...volumes.find((volume) => volume.name === name), name: undefined },
      ]),
    );

  test("named volumes, binds and tmpfs", async () => {
    const file = web(
      "volumes: [db_data:/data, /etc/ssl:/ssl:ro, {type: tmpfs, target: /tmp, tmpfs: {size: 1m}}]",
      "volumes: {db_data: , unused: }",
    );
    const spec = await specOf(file);
    expect(backings(spec)).toEqual({
      "/data": { volume: { name: "shop-db-data" } },
      "/ssl": { hostPath: { path: "/etc/ssl" }, readOnly: true },
      "/tmp": { emptyDir: { medium: "Memory", sizeLimit: "1Mi" } },
    });
    expect(spec.nodeSelector).toBeUndefined();
    expect((await convert(file)).objects.filter(({ kind }) => kind === "Volume")).toMatchObject([
      { metadata: { name: "shop-db-data" }, spec: { copyFromImage: true } },
    ]);
  });

  test.each([
    ["./site", "/shop/site"],
    ["..", "/"],
    ["~/site", "/home/me/site"],
  ])("the bind %s keeps its task on this machine", async (source, path) => {
    expect(await specOf(web(`volumes: [${source}:/www]`))).toMatchObject({
      volumes: [{ hostPath: { path } }],
      nodeSelector: { "orchctl.dev/machine": "here" },
    });
  });

  test("volumes whose own names would come to the same are refused", async () => {
    const file = web("volumes: [a:/a, b:/b]", "volumes: {a: {name: my_db}, b: {name: my-db}}");
    expect(await refusal(file)).toMatch(/"my-db" and "my_db" would both be the Volume my-db/);
  });

  test("each replica has an anonymous volume to itself", async () => {
    const { spec } = (await convert(web("scale: 2\nvolumes: [/cache]"))).find("Deployment");
    expect(spec.slotVolumes).toEqual([
      { name: spec.template.spec.volumeMounts[0].name, copyFromImage: true },
    ]);
  });

  test("secrets and configs become files", async () => {
    const { find } = await convert(
      web(
        "secrets: [key]\nconfigs: [{source: site, target: /etc/site.conf, mode: 0440}]",
        "secrets: {key: {file: ./key.bin}}\nconfigs: {site: {content: 'port ${PORT:-80}'}}",
      ),
      { files: { "key.bin": Buffer.from([255, 0]) } },
    );
    expect(find("Secret", "shop-key").data).toEqual({ value: "/wA=" });
    expect(find("ConfigMap", "shop-site").data).toEqual({ value: "port 80" });
    expect(backings(find("Task").spec)).toEqual({
      "/run/secrets/key": {
        secret: { secretName: "shop-key", defaultMode: 0o444 },
        subPath: "value",
      },
      "/etc/site.conf": { configMap: { name: "shop-site", defaultMode: 0o440 }, subPath: "value" },
    });
  });
});

describe("several files", () => {
  const base = web(
    "command: a b\nenvironment: [A=1, B=1]\nports: [80:80]\nvolumes: [/one:/data]\nhealthcheck: {test: ok, interval: 1s}",
  );
  const merged = (override) =>
    specOf({ "a.yaml": base, "b.yaml": `services:\n  web: ${override}` });

  test("merge by Compose's rules", async () => {
    expect(
      await merged(
        "{command: [c], environment: {B: 2}, ports: [80:80, 81:81], volumes: [/two:/data], healthcheck: {interval: 2s}}",
      ),
    ).toMatchObject({
      args: ["c"],
      env: { A: "1", B: "2" },
      ports: [{ hostPort: 80 }, { hostPort: 81 }],
      volumes: [{ hostPath: { path: "/two" } }],
      readinessProbe: { exec: { command: "ok" }, periodSeconds: 2 },
    });
  });

  test("!reset removes and !override replaces", async () => {
    const { env, ports, volumes } = await merged(
      "{environment: {A: !reset null}, ports: !override [90:90], volumes: !reset []}",
    );
    expect({ env, ports, volumes }).toEqual({
      env: { B: "1" },
      ports: [{ containerPort: 90, hostPort: 90 }],
    });
  });

  test("an error names the file that has it", async () => {
    expect(
      await refusal({ "a.yaml": base, "b.yaml": "services:\n  web:\n    ports: [http]" }),
    ).toMatch(/^b.yaml:3: services.web.ports\[0\]: "http" is not a port/);
  });

  test("extends and include take paths from their own files", async () => {
    const files = {
      "lib/base.yaml": "services: {base: {image: nginx, volumes: [./conf:/conf]}}",
      "db/compose.yaml": "services: {db: {image: 'postgres:${TAG}'}}",
      "db/.env": "TAG=16",
    };
    const { find } = await convert(
      "include: [db/compose.yaml]\nservices: {web: {extends: {file: lib/base.yaml, service: base}}}",
      { files },
    );
    expect(find("Task", "shop-web").spec).toMatchObject({
      image: "nginx",
      volumes: [{ hostPath: { path: "/shop/lib/conf" } }],
    });
    expect(find("Task", "shop-db").spec.image).toBe("postgres:16");
  });

  test("a file that includes itself is refused", async () => {
    const file = "include: [f.yaml]";
    expect(await refusal(file, { files: { "f.yaml": file } })).toMatch(
      /f.yaml:1: include\[0\]: .*itself/,
    );
  });
});

test("anchors work, and x- keys are passed over", async () => {
  const file =
    "x-base: &base {image: busybox, x-note: '${'}\nservices: {web: {<<: *base, user: me}}";
  expect(await specOf(file)).toMatchObject({ image: "busybox", user: "me" });
});

test("a service that no profile turns on is not even judged", async () => {
  const file = web("", "  seed: {build: ., profiles: [seed], cpu_shares: 9}");
  expect(await convert(file)).toMatchObject({ objects: { length: 2 }, warnings: [] });
  expect(await refusal(file, { profiles: ["seed"] })).toMatch(
    /^f.yaml:5: services.seed.build: there is no/,
  );
});

test("each field that is not honoured gets one warning at its line", async () => {
  const { warnings, losses } = await convert(
    web("cpu_shares: 9\nattach: true\nstorage_opt: {size: 1, other: 2}\nbuild: .\nuser: $WHO"),
  );
  expect(warnings.map((line) => line.split(": ", 2).join(" ")).toSorted()).toEqual([
    "f.yaml:4 services.web.cpu_shares",
    "f.yaml:6 services.web.storage_opt",
    "f.yaml:7 services.web.build",
    "f.yaml:8 services.web.user",
  ]);
  expect(losses).toEqual([]);
});

test.each([
  [web("network_mode: none"), "4: services.web.network_mode"],
  [web("security_opt: [seccomp=strict.json]"), "4: services.web.security_opt[0]"],
  [web("cpu_quota: 10"), "4: services.web.cpu_quota"],
  [web("env_file: gone.env"), "4: services.web.env_file[0]"],
  [web("volumes: [v:/v]", "volumes: {v: {driver_opts: {type: nfs}}}"), "5: volumes.v.driver_opts"],
])("a loss of isolation or data has to be accepted: %#", async (file, place) => {
  expect((await convert(file)).losses).toEqual([expect.stringContaining(`f.yaml:${place}: `)]);
});

test.each([
  ["enviroment: {}", /:4: services.web.enviroment: unknown field; did you mean "environment"/],
  ["ports: [70000]", /:4: services.web.ports\[0\]: "70000" is not a port/],
  ["ports: ['1-2:1-3']", /:4: .*same length/],
  ["ports: [1-65535]", /:4: .*15,000 ports/],
  ["volumes: [data:/data]", /:4: .*"data" is not among the top-level volumes/],
  ["volumes: ['${DIR}:/data']", /:4: .*source is empty/],
  ["volumes: ['C:\\site:/data']", /:4: .*Windows path/],
  ["networks: [back]", /:4: .*"back" is not among the top-level networks/],
  ["depends_on: [wbe]", /:4: .*no service "wbe"; did you mean "web"/],
  ["depends_on: [web]", /:4: .*cycle/],
  ["extends: web", /:4: services.web.extends: goes round in a circle/],
  ["restart: sometimes", /:4: services.web.restart: must be no, always/],
  ["command: echo 'open", /:4: services.web.command: .*never closed/],
  ["user: ${WHO:?say who}", /:4: services.web.user: the variable WHO is required: say who/],
  ["healthcheck: {test: [curl, x]}", /:4: services.web.healthcheck.test: must be/],
  ["mem_limit: lots", /:4: services.web.mem_limit: "lots" is not a size/],
  ["mem_limit: 1k", /:4: .*at least 6Mi/],
])("%j is refused at its line", async (fields, message) => {
  expect(await refusal(web(fields))).toMatch(message);
});
