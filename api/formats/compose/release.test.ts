import { describe, expect, test } from "vitest";
import { sha256 } from "../../../system/digest.ts";
import { convert, refusal } from "../../../test/support/formats.ts";

// Builds, x-orchctl, and what differs under `deploy`.

const digestOf = (text) => `sha256:${sha256(text)}`;
const packer = {
  context: ({ folder, dockerfile }) =>
    folder.endsWith("absent") ? undefined : { context: [digestOf(folder)], dockerfile },
  files: (path) => [digestOf(path)],
};
const applied = (services, more = {}) => convert(JSON.stringify({ services, ...more }), { packer });
const deployed = (services, context = {}, more = {}) =>
  convert(JSON.stringify({ services, ...more }), { packer, isRelease: true, ...context });
const image = "busybox";

describe("a build", () => {
  test("is shared by services that have the same, and by one that names its image", async () => {
    const { objects } = await applied({
      web: { build: "app", image: "shop" },
      worker: { build: { context: "./app" } },
      cron: { image: "shop" },
      other: { build: { context: "app", target: "test", args: ["A=1"] } },
    });
    const images = objects.filter(({ kind }) => kind === "Image");
    expect(images.map(({ spec }) => [spec.target, spec.args])).toEqual([
      [undefined, undefined],
      ["test", { A: "1" }],
    ]);
    const used = objects.filter(({ kind }) => kind === "Task").map(({ spec }) => spec.image);
    expect(used.map((each) => used.indexOf(each))).toEqual([0, 0, 0, 3]);
  });

  test("reads its secrets from the project's", async () => {
    const { find } = await deployed(
      { web: { build: { context: ".", secrets: [{ source: "token", target: "npm" }] } } },
      { files: { token: "x" } },
      { secrets: { token: { file: "token" } } },
    );
    expect(find("Image").spec.secrets).toEqual([
      { id: "npm", secretName: "shop-token", key: "value" },
    ]);
  });

  test("with no Dockerfile is refused, unless there is an image to use", async () => {
    expect(await refusal("services:\n  web:\n    build: absent", { packer })).toBe(
      "f.yaml:3: services.web.build: there is no /shop/absent/Dockerfile",
    );
    expect((await applied({ web: { build: "absent", image } })).find("Task").spec.image).toBe(
      image,
    );
  });
});

describe("x-orchctl", () => {
  test("makes an Ingress of a domain, with the only port that the service lists", async () => {
    const { find } = await applied({
      web: { image, expose: [8000], "x-orchctl": { domain: "a.example.com" } },
    });
    const backend = { service: { name: "shop-web", port: { number: 8000 } } };
    expect(find("Ingress").spec.rules).toMatchObject([
      { host: "a.example.com", http: { paths: [{ backend }] } },
    ]);
  });

  test.each([
    [{ domain: "a.example.com" }, {}, "needs a port"],
    [{ port: 80 }, {}, "goes with a domain"],
    [{ domain: "https://a.example.com", port: 80 }, {}, "x-orchctl"],
    [{ domian: "a.example.com" }, {}, "domain"],
    [{ verify: true }, { restart: "always" }, "is for a service that runs once"],
  ])("refuses %j", async (extension, fields, reason) => {
    expect(
      await refusal(
        JSON.stringify({ services: { web: { image, ...fields, "x-orchctl": extension } } }),
      ),
    ).toContain(reason);
  });
});

describe("under deploy", () => {
  const surgeOf = async (fields, volumes = { data: {} }) =>
    (await deployed({ web: { image, restart: "always", ...fields } }, {}, { volumes })).find(
      "Deployment",
    ).spec.strategy;

  test("a service starts its successor first, unless the file says otherwise", async () => {
    // That is what a Deployment does by default.
    expect(await surgeOf({})).toBeUndefined();
    expect(await surgeOf({ deploy: { update_config: { order: "stop-first" } } })).toMatchObject({
      rollingUpdate: { maxSurge: 0 },
    });
  });

  test("what comes from an env file or a variable is only in a Secret", async () => {
    const web = {
      image,
      env_file: "app.env",
      environment: { URL: "postgres://me:${PASSWORD}@db", MODE: "plain" },
      command: "serve --password ${PASSWORD}",
      healthcheck: { test: "check ${PASSWORD}" },
    };
    const { objects, find } = await deployed(
      { web },
      {
        files: { "app.env": "USER=tenant\nAPI_KEY=made-up-key" },
        environment: { PASSWORD: "made-up-password" },
      },
    );
    expect(JSON.stringify(objects.filter(({ kind }) => kind !== "Secret"))).not.toMatch(
      /made-up|tenant/,
    );
    expect(find("Deployment").spec.template.spec.env.MODE).toBe("plain");
    expect(find("Secret").metadata.annotations).toEqual({ "orchctl.dev/unmasked": "USER" });
  });

  test("a config that takes a variable is a Secret, beside a secret of its name", async () => {
    const configs = {
      filled: { content: "pw=${PASSWORD}" },
      whole: { environment: "PASSWORD" },
      plain: { content: "$$HOME" },
    };
    const { objects } = await deployed(
      { web: { image, configs: Object.keys(configs), secrets: ["filled"] } },
      { environment: { PASSWORD: "made-up" } },
      { configs, secrets: { filled: { content: "other" } } },
    );
    const stored = objects.filter(({ data }) => data !== undefined);
    expect(stored.map(({ kind, metadata, data }) => [kind, metadata.name, data.value])).toEqual([
      ["Secret", "shop-filled--config", btoa("pw=made-up")],
      ["Secret", "shop-whole--config", btoa("made-up")],
      ["Secret", "shop-filled", btoa("other")],
      ["ConfigMap", "shop-plain", "$HOME"],
    ]);
  });

  test("a global service is warned of its named volume", async () => {
    const web = { image, deploy: { mode: "global" }, volumes: ["data:/data", "/scratch"] };
    const { warnings } = await deployed({ web }, {}, { volumes: { data: {} } });
    expect(warnings).toEqual([expect.stringContaining("is on one node")]);
  });

  test("a read-only bind is shipped, and a writable one explained", async () => {
    const { find, warnings } = await deployed({
      web: { image, volumes: ["./conf:/conf:ro", "./data:/data"] },
    });
    expect(find("Deployment").spec.template.spec.volumes).toMatchObject([
      { files: { content: [digestOf("/shop/conf")] } },
      { hostPath: { path: "/shop/data" } },
    ]);
    expect(warnings).toEqual([expect.stringContaining("is writable, so it is not shipped")]);
  });
});

test("a bind of a folder that goes with its Run is refused", async () => {
  const file = JSON.stringify({ services: { web: { image, volumes: ["./conf:/conf"] } } });
  expect(await refusal(file, { temporaryFolders: ["/shop"] })).toMatch(
    /is deleted with this Run.*orchctl deploy/,
  );
});

test("a field that services share through an anchor is warned of once", async () => {
  const { warnings } = await convert(
    "x-all: &all { image: a, cpuset: '0' }\nservices: { a: *all, b: { <<: *all }, c: *all }",
  );
  expect(warnings).toHaveLength(1);
});
