import type { Client } from "../../api/client/client.ts";
import { tasksSelector } from "../../api/client/tasks-of.ts";
import { deletionHoldOf } from "../../api/diagnosis/deletion-hold.ts";
import { type Cell, isKind } from "../../api/objects/definition.ts";
import { Endpoints } from "../../api/objects/endpoints.ts";
import { Events, lastSeen } from "../../api/objects/event.ts";
import { type ApiObject, isDeleting, controllerOf } from "../../api/objects/meta.ts";
import { type Node, Nodes } from "../../api/objects/node.ts";
import { Secrets } from "../../api/objects/secret.ts";
import { type Service, Services } from "../../api/objects/service.ts";
import { type Task, Tasks } from "../../api/objects/task.ts";
import { referencesIn } from "../../api/objects/task/references.ts";
import { isActive } from "../../api/objects/task/status.ts";
import { Annotation } from "../../api/objects/well-known.ts";
import { formatAge, formatBytes, formatCpu } from "../../api/schema/units.ts";
import { type Heartbeat, HEARTBEATS_PATH } from "../../api/wire/node-calls.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { byText, getOwn, isObject, mapValues, omit, parseJson, textAt } from "../../system/json.ts";
import { toYaml } from "./objects.ts";
import { Columns } from "./table.ts";
import { oneLine } from "./terminal.ts";

function section(title: string, lines: readonly string[]): string[] {
  return lines.length === 0 ? [] : [`${title}:`, ...lines.map((line) => `  ${line}`)];
}

function table(title: string, headings: string[], rows: Cell[][]): string[] {
  return rows.length === 0 ? [] : section(title, new Columns().format([headings, ...rows]));
}

function yamlLines(value: unknown): string[] {
  return value === undefined || (isObject(value) && Object.keys(value).length === 0)
    ? []
    : toYaml(value).trimEnd().split("\n");
}

/** All about one object, as lines that are safe to print. */
export async function describeObject(client: Client, object: ApiObject): Promise<string[]> {
  const { name, namespace, labels, annotations = {}, creationTimestamp, uid } = object.metadata;
  const manager = controllerOf(object);
  const facts = {
    Name: name,
    Namespace: namespace,
    Kind: object.kind,
    Created: `${creationTimestamp} (${formatAge(creationTimestamp, Date.now())} ago)`,
    Owner: manager && `${manager.kind.toLowerCase()}/${manager.name}`,
    Deleting: isDeleting(object) ? `waits for ${deletionHoldOf(object)}` : undefined,
  };
  const events = await ignoreErrors(
    ["Forbidden"],
    client.list(Events, { namespace, fieldSelector: `involvedObject.uid=${uid}` }),
  );
  const sortedEvents = (events?.items ?? []).toSorted((a, b) => byText(lastSeen(a), lastSeen(b)));
  return [
    ...Object.entries(facts).flatMap(([label, value]) =>
      value === undefined ? [] : `${`${label}:`.padEnd(11)}${oneLine(value)}`,
    ),
    ...section("Labels", yamlLines(labels)),
    ...section(
      "Annotations",
      yamlLines(omit(annotations, Annotation.lastApplied, Annotation.variableSources)),
    ),
    ...Object.entries(bodyOf(object)).flatMap(([field, value]) =>
      section(oneLine(field.charAt(0).toUpperCase() + field.slice(1)), yamlLines(value)),
    ),
    ...(isKind(Tasks, object) ? taskSections(object) : []),
    ...(isKind(Nodes, object) ? await usageSection(client, object) : []),
    ...(isKind(Services, object) ? await endpointsSection(client, object) : []),
    ...(await tasksSection(client, object)),
    ...table(
      "Events",
      ["AGE", "TYPE", "REASON", "COUNT", "MESSAGE"],
      sortedEvents.map((event) => [
        formatAge(lastSeen(event), Date.now()),
        event.type,
        event.reason,
        event.count,
        event.message,
      ]),
    ),
  ];
}

function bodyOf(object: ApiObject): Record<string, unknown> {
  if (isKind(Secrets, object)) {
    return {
      type: object.type,
      data: mapValues(object.data ?? {}, (value) => `${Buffer.from(value, "base64").length} bytes`),
    };
  }
  if (isKind(Tasks, object)) {
    return {
      spec: omit(object.spec, "env", "variables"),
      status: omit(object.status, "history", "conditions", "reserved"),
    };
  }
  const { status, ...rest } = omit<unknown>({ ...object }, "apiVersion", "kind", "metadata");
  // A rollout's history has its own command.
  return {
    ...rest,
    status:
      isObject(status) && object.apiVersion === Tasks.apiVersion
        ? omit(status, "revisions", "observedConfig")
        : status,
  };
}

/** A secret's value is never in a Task, so all there is to show of one is its reference. */
function taskSections({ metadata, spec, status }: Task): string[] {
  const sources = parseJson(metadata.annotations?.[Annotation.variableSources] ?? "{}");
  const variables = Object.entries({ ...spec.variables, ...spec.env }).map(([name, value]) => {
    const fromEnv = getOwn(spec.env, name) !== undefined;
    const secret = fromEnv && referencesIn(value).some(({ source }) => source === "secrets");
    return [
      name,
      secret ? `${value} (hidden)` : value,
      textAt(sources, name) ?? (fromEnv ? "task env" : "task variables"),
    ];
  });
  const wholes = (spec.envFrom ?? []).map(({ secretRef, configMapRef, prefix = "" }) => [
    `${prefix}*`,
    secretRef ? "(hidden)" : "",
    secretRef ? `secret ${secretRef.name}` : `configmap ${configMapRef?.name}`,
  ]);
  return [
    ...table("Environment", ["NAME", "VALUE", "SOURCE"], [...variables, ...wholes]),
    ...table(
      "Attempts",
      ["#", "NODE", "EXIT", "REASON", "ENDED", "MESSAGE"],
      (status.history ?? []).map((each) => [
        each.attempt,
        each.nodeName,
        each.exitCode,
        each.reason,
        `${formatAge(each.finishedAt, Date.now())} ago`,
        each.message,
      ]),
    ),
  ];
}

async function usageSection(client: Client, { metadata }: Node): Promise<string[]> {
  const heard = await ignoreErrors(
    ["Forbidden"],
    client.request<{ items: Heartbeat[] }>({ method: "GET", path: HEARTBEATS_PATH }),
  );
  const { used, total } = heard?.items.find(({ node }) => node === metadata.name)?.usage ?? {};
  if (used === undefined || total === undefined) return [];
  return section("Usage", [
    `cpu: ${formatCpu(used.cpu)} of ${formatCpu(total.cpu)}`,
    ...(["memory", "disk"] as const).map(
      (name) => `${name}: ${formatBytes(used[name])} of ${formatBytes(total[name])}`,
    ),
  ]);
}

async function endpointsSection(client: Client, { metadata }: Service): Promise<string[]> {
  const found = await ignoreErrors(["Forbidden"], client.find(Endpoints, metadata));
  const rows = (found?.subsets ?? []).flatMap(({ addresses = [], ports = [] }) =>
    addresses.map(({ ip, nodeName, targetRef }) => [
      ip,
      ports.map(({ port }) => port).join(),
      targetRef?.["name"],
      nodeName,
    ]),
  );
  return rows.length === 0
    ? section("Endpoints", ["none"])
    : table("Endpoints", ["ADDRESS", "PORTS", "TASK", "NODE"], rows);
}

async function tasksSection(client: Client, object: ApiObject): Promise<string[]> {
  const onNode = isKind(Nodes, { ...object });
  const selection = onNode
    ? { fieldSelector: `status.nodeName=${object.metadata.name}` }
    : tasksSelector(object);
  const listed =
    selection === undefined || object.kind === Tasks.kind
      ? undefined
      : await ignoreErrors(["Forbidden"], client.list(Tasks, selection));
  const tasks = (listed?.items ?? []).filter(({ status }) => !onNode || isActive(status.phase));
  return table(
    "Tasks",
    ["NAME", "PHASE", "NODE", "MESSAGE"],
    tasks
      .slice(0, 100)
      .map(({ metadata, status }) => [
        metadata.name,
        status.phase,
        status.nodeName,
        status.message,
      ]),
  );
}
