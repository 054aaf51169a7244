// Converts a Compose project to our objects. What cannot be honoured becomes a warning or a named
// loss.

import { Ingresses } from "../../objects/ingress.ts";
import { Services } from "../../objects/service.ts";
import { Annotation } from "../../objects/well-known.ts";
import { isObject } from "../../../system/json.ts";
import { mapAll, type Warning } from "../diagnostic.ts";
import { builtAs, type Manifest } from "../manifest.ts";
import type { Source } from "../source.ts";
import type { ConvertContext } from "../context.ts";
import { Builds } from "./builds.ts";
import { awaitedIn, healthAwaitedIn, lifecycleOf } from "./lifecycle.ts";
import { aliasesIn, sharedNetworksOf } from "./network.ts";
import { policiesOf } from "./policies.ts";
import { portsOf } from "./ports.ts";
import { type Project, projectOf } from "./project.ts";
import type { ComposeService } from "./service.ts";
import { EXTENSION } from "./shapes.ts";
import { Stores } from "./stores.ts";
import { selectorOf, workloadOf } from "./workload.ts";

/** An override file needs no `services`. */
const SECTIONS = ["services", "include", "volumes", "networks", "secrets", "configs"];

export function isCompose(source: Source): boolean {
  const document = source.read();
  return isObject(document) && !("tasks" in document) && SECTIONS.some((key) => key in document);
}

/** One project from its files, of which the later override the earlier. */
export function fromCompose(
  sources: readonly Source[],
  context: ConvertContext,
  warnings: Warning[],
): Manifest[] {
  const project = projectOf(sources, context, warnings);
  const awaited = awaitedIn(project);
  const healthAwaited = healthAwaitedIn(project);
  const aliases = aliasesIn(project);
  const members = mapAll(project.services.values(), (service) => ({
    service,
    lifecycle: lifecycleOf(
      service,
      { awaited: awaited.has(service.name), needsHealth: healthAwaited.has(service.name) },
      context.isRelease === true,
    ),
  }));
  const lives = new Map(members.map(({ service, lifecycle }) => [service.name, lifecycle]));
  const stores = new Stores(project);
  const builds = new Builds(project, stores);
  const policies = policiesOf(project);
  const manifests = mapAll(members, ({ service, lifecycle }) => [
    namingService(service, project, aliases.get(service.name) ?? []),
    {
      ...workloadOf(service, lifecycle, { project, stores, builds, lives }),
      hasNoPolicy: policies.length === 0,
    },
    ...ingressOf(service, project),
  ]);
  return [...stores.manifests, ...builds.manifests, ...policies, ...manifests.flat()];
}

/** Its names lead to its tasks on every port, as Docker's do, and to unhealthy ones if there are no others. */
function namingService(
  service: ComposeService,
  project: Project,
  aliases: Iterable<string>,
): Manifest {
  const shared = sharedNetworksOf(service, project);
  const metadata = {
    name: service.objectName,
    labels: project.labels,
    annotations: {
      [Annotation.aliases]: Array.from(aliases).join(),
      ...(shared.length > 0 && { [Annotation.sharedScopes]: shared.join() }),
    },
  };
  const selector = selectorOf(service, project);
  const allPorts = service.fields.get("deploy")?.endpoint_mode !== "dnsrr" || undefined;
  return builtAs(
    Services,
    { metadata, spec: { clusterIP: "None", allPorts, publishNotReadyAddresses: true, selector } },
    () => service.fields.location.locate(),
  );
}

function ingressOf(service: ComposeService, { labels }: Project): Manifest[] {
  const { objectName: name, fields } = service;
  const { domain, port: given } = fields.get(EXTENSION) ?? {};
  const location = fields.locationOf(EXTENSION);
  if (domain === undefined) {
    if (given !== undefined) throw location.at("port").refusal("goes with a domain");
    return [];
  }
  const listed = new Set([
    ...fields.items("expose").map(({ value }) => Number(value.replace("/tcp", ""))),
    ...portsOf(service).map(({ containerPort }) => containerPort),
  ]);
  const [number] = given === undefined ? listed : [given];
  if (!number || (given === undefined && listed.size > 1)) {
    throw location.refusal("needs a port: the one on which the service listens for this domain");
  }
  const paths = [
    { path: "/", pathType: "Prefix", backend: { service: { name, port: { number } } } },
  ];
  const spec = { rules: [{ host: domain, http: { paths } }] };
  const metadata = { name, labels, annotations: { [Annotation.acme]: "true" } };
  return [builtAs(Ingresses, { metadata, spec }, () => location.locate())];
}
