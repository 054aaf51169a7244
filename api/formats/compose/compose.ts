// Converts a Compose project to our objects. What cannot be honoured becomes a warning or a named
// loss.

import { Services } from "../../objects/service.ts";
import { Annotation } from "../../objects/well-known.ts";
import { isObject } from "../../../system/json.ts";
import { mapAll, type Warning } from "../diagnostic.ts";
import { builtAs, type Manifest } from "../manifest.ts";
import type { Source } from "../source.ts";
import type { ConvertContext } from "../context.ts";
import { awaitedIn, lifecycleOf } from "./lifecycle.ts";
import { aliasesIn, reportNetworks } from "./network.ts";
import { type Project, projectOf, type ComposeService } from "./project.ts";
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
  const aliases = aliasesIn(project);
  const members = mapAll(project.services.values(), (service) => ({
    service,
    lifecycle: lifecycleOf(service, awaited.has(service.name)),
  }));
  const lives = new Map(members.map(({ service, lifecycle }) => [service.name, lifecycle]));
  const stores = new Stores(project);
  const manifests = mapAll(members, ({ service, lifecycle }) => [
    namingService(service, project, aliases.get(service.name) ?? []),
    workloadOf(service, lifecycle, { project, stores, lives }),
  ]);
  reportNetworks(project);
  return [...stores.manifests, ...manifests.flat()];
}

/** Headless, so that its names lead to the tasks on every port, healthy or not, as Docker's do. */
function namingService(
  service: ComposeService,
  project: Project,
  aliases: Iterable<string>,
): Manifest {
  const metadata = {
    name: service.objectName,
    labels: project.labels,
    annotations: { [Annotation.aliases]: Array.from(aliases).join() },
  };
  const selector = selectorOf(service, project);
  return builtAs(
    Services,
    { metadata, spec: { clusterIP: "None", publishNotReadyAddresses: true, selector } },
    () => service.fields.location.locate(),
  );
}
