import { describe, expect, test } from "vitest";
import { Content } from "../../../api/client/content.ts";
import { Images } from "../../../api/objects/image.ts";
import { bytesOf, collect } from "../../../system/bytes.ts";
import { sha256 } from "../../../system/digest.ts";
import { outcomeOf, startServer, task } from "../../../test/support/server.ts";
import { unnamedAmong } from "./collect.ts";
import { planImage } from "./plan.ts";

const pieceOf = (text) => ({
  digest: `sha256:${sha256(text)}`,
  size: text.length,
  open: () => bytesOf(text),
});
const image = (name, status = {}, metadata = {}) => ({
  apiVersion: "orchctl.dev/v1",
  kind: "Image",
  metadata: { name, generation: 1, ...metadata },
  status: { phase: "Ready", observedGeneration: 1, ...status },
});

test("an image is built again for another platform only when a task is meant for a node of it", () => {
  const node = (name, arch) => ({
    metadata: { name, labels: { "kubernetes.io/os": "linux", "kubernetes.io/arch": arch } },
    status: { runtimes: ["docker"], conditions: [{ type: "Ready", status: "True" }] },
  });
  const built = image("app-1", {
    variants: [{ platform: "linux/amd64", nodeName: "a", tag: "t", content: {} }],
  });
  const nodes = [node("a", "amd64"), node("b", "arm64")];
  const buildsFor = (...specs) =>
    planImage(
      built,
      [],
      nodes,
      specs.map((spec) => ({ spec: { image: "x", ...spec } })),
    ).create;
  expect(buildsFor()).toEqual([]);
  expect(buildsFor({ nodeName: "a" })).toEqual([]);
  expect(buildsFor({ nodeName: "b" })).toMatchObject([{ step: "build", platform: "linux/arm64" }]);
});

test("what is collected is what nothing names, but for the latest of `orchctl build`", () => {
  const keptAt = (time) => ({ annotations: { "orchctl.dev/kept-at": time } });
  const images = [
    image("app-1"),
    image("app-2"),
    image("tool-1", {}, keptAt("2026-02")),
    image("tool-2", {}, keptAt("2026-01")),
  ];
  const release = {
    metadata: {},
    spec: { objects: [task("t", { image: "orchctl.internal/app:2" })] },
  };
  expect(unnamedAmong(images, [release]).map(({ metadata }) => metadata.name)).toEqual([
    "app-1",
    "tool-2",
  ]);
});

describe("content", () => {
  const [context, layer] = [pieceOf("context"), pieceOf("layer")];
  const reading = (client, { digest }, namespace = "default") =>
    outcomeOf(collect(new Content(client, namespace).read([digest])));

  test("is read by a node only for the images of its own tasks", async () => {
    const server = await startServer();
    const { admin } = server;
    await new Content(admin, "default").upload([context, layer]);
    const made = await admin.create(Images, {
      metadata: { namespace: "default", name: "app-1" },
      spec: { context: [context.digest] },
    });
    const blob = { digest: layer.digest, size: layer.size };
    const content = { config: blob, layers: [{ ...blob, diffId: layer.digest }] };
    await admin.updateStatus(Images, made, {
      phase: "Ready",
      variants: [{ platform: "linux/amd64", nodeName: "n1", tag: "t", content }],
    });
    const [own, other] = [await server.asNode("n1"), await server.asNode("n2")];
    await server.addBoundTask(task("user", { image: "orchctl.internal/app:1" }), "n1");

    expect(await reading(own, layer)).toBe("ok");
    expect(await reading(own, context)).toMatch(/^Forbidden/);
    expect(await reading(other, layer)).toMatch(/^Forbidden/);
    expect(await outcomeOf(new Content(own, "default").upload([pieceOf("new")]))).toMatch(
      /^Forbidden/,
    );
  });

  test("belongs to its namespace, is hidden from view, and has to match its digest", async () => {
    const server = await startServer();
    await server.addNamespace("team");
    const content = new Content(server.admin, "default");
    await content.upload([context]);
    expect(await reading(server.admin, context, "team")).toMatch(/^NotFound/);
    expect(await reading(await server.withRole("view"), context)).toMatch(/^Forbidden/);
    expect(await outcomeOf(content.upload([{ ...layer, open: () => bytesOf("other") }]))).toMatch(
      /^BadRequest/,
    );
    expect(await content.missing([layer.digest])).toEqual(new Set([layer.digest]));
  });
});
