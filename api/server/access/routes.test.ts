import { Agent } from "node:https";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { api } from "../../../test/support/http.ts";
import { task, useServer } from "../../../test/support/server.ts";
import { BUILT_INS } from "../../objects/built-ins.ts";
import { pathOf } from "../../wire/messages.ts";
import { routesOf } from "../routes/table.ts";

const server = useServer();
// A handshake for each of some 1,800 requests would take most of the time.
const agent = new Agent({ keepAlive: true, maxSockets: 16 });
afterAll(() => agent.destroy());
let viewer, editor;

beforeAll(async () => {
  await server.addNamespace("other");
  await server.admin.add(task("x", { command: "true" }));
  viewer = await server.withRole("view");
  editor = await server.withRole("edit", { namespace: "other" });
});

describe("every route", () => {
  const METHODS = {
    get: "GET",
    list: "GET",
    watch: "GET",
    create: "POST",
    update: "PUT",
    patch: "PATCH",
    delete: "DELETE",
    deletecollection: "DELETE",
  };
  const TAILS = { objects: ["key"], artifacts: ["key"], proxy: ["tasks"] };
  const resources = BUILT_INS.flatMap((kind) =>
    Object.entries(routesOf(kind)).flatMap(([subresource, handlers]) =>
      Object.keys(handlers).map((verb) => {
        const collection =
          subresource === "" && ["list", "watch", "create", "deletecollection"].includes(verb);
        const tail = [
          ...(subresource === "" ? [] : [subresource]),
          ...(TAILS[subresource] ?? []),
          ...(subresource === "proxy" && verb === "delete" ? ["x"] : []),
        ];
        const path =
          pathOf(kind, { namespace: "default", name: collection ? undefined : "x" }, ...tail) +
          (verb === "watch" ? "?watch=1&timeoutSeconds=1" : "");
        return {
          id: `${verb} ${[kind.plural, subresource].filter(Boolean).join("/")}`,
          method: METHODS[verb],
          path,
        };
      }),
    ),
  );
  const others = [
    "GET /metrics",
    "GET /backup",
    "GET /peer",
    "POST /join",
    "POST /join-tokens",
    "GET /apis/orchctl.dev/v1/heartbeats",
    "GET /api/v1/namespaces/default/pods/x/exec",
    "GET /api/v1/secrets",
    "GET /nonsense",
    "GET /logs",
    "GET /usage",
  ];
  const open = [
    "GET /version",
    "GET /api",
    "GET /apis",
    "GET /api/v1",
    "GET /openapi/v3",
    "POST /apis/authorization.k8s.io/v1/selfsubjectaccessreviews",
  ];
  const routes = [
    ...resources,
    ...[...others, ...open].map((id) => ({ id, method: id.split(" ")[0], path: id.split(" ")[1] })),
  ];

  /** The routes on which a token gets anything but `refusal`. */
  async function passed(token, refusal) {
    const statuses = await Promise.all(
      routes.map(
        async ({ method, path }) =>
          (
            await api(server, method, path, {
              token,
              agent,
              body: method === "GET" ? undefined : {},
            })
          ).status,
      ),
    );
    return routes
      .filter((_, i) => statuses[i] !== refusal)
      .map(({ id }) => id)
      .toSorted();
  }

  test("refuses a caller with no credential or a wrong one, and only the health routes answer", async () => {
    expect(routes.length).toBeGreaterThan(200);
    for (const token of [
      null,
      "wrong",
      `${viewer.token.split(".")[0]}.${"0".repeat(64)}`,
      `peer.${"0".repeat(64)}`,
    ]) {
      expect(await passed(token, 401)).toEqual([]);
    }
    for (const path of ["/healthz", "/readyz"]) {
      expect((await api(server, "GET", path, { token: null })).text).toBe("ok");
    }
  });

  test("lets a viewer read its namespace, but no secret", async () => {
    const readable = [
      "tasks",
      "pipelines",
      "runs",
      "deployments",
      "daemonsets",
      "volumes",
      "configmaps",
      "services",
      "endpoints",
      "events",
      "serviceaccounts",
      "ingresses",
      "acmecertificates",
      "networkpolicies",
      "images",
      "releases",
      "backupplans",
      "snapshots",
      "restores",
      "notifiers",
    ];
    const reads = readable.flatMap((plural) =>
      ["get", "list", "watch"].map((verb) => `${verb} ${plural}`),
    );
    expect(await passed(viewer.token, 403)).toEqual(
      [...open, ...reads, "get tasks/log", "get deployments/scale"].toSorted(),
    );
  });

  test("gives an editor of another namespace nothing", async () => {
    expect(await passed(editor.token, 403)).toEqual(open.toSorted());
  });

  test("gives a join token nothing but the join", async () => {
    expect(await passed((await server.withJoinToken()).token, 403)).toEqual(["POST /join"]);
  });
});
