import { Label } from "../../objects/well-known.ts";
import { invalidAt, mapAll, type Warning } from "../diagnostic.ts";
import { slug, slugs, STDIN } from "../names.ts";
import type { Source } from "../source.ts";
import type { ConvertContext } from "../context.ts";
import type { Layer } from "./document.ts";
import type { FileFields } from "./file-schema.ts";
import { Layers } from "./layers.ts";
import { Loader } from "./loader.ts";
import type { ComposeService } from "./service.ts";
import type { ServiceFields } from "./service-schema.ts";
import { gatherSidecars } from "./sidecars.ts";

/** The longest name that every kind allows. */
export const MAX_NAME = 57;

export interface Project {
  name: string;
  /** For each of its objects. */
  labels: Record<string, string>;
  top: Layers<FileFields>;
  /** Those that the profiles leave on. */
  services: Map<string, ComposeService>;
  /** For each service that has become a sidecar, the one that it runs beside. */
  mainOf: Map<string, string>;
  /** The profiles of the services that are off. */
  dormant: Map<string, string[]>;
  loader: Loader;
}

/** Names that start with the project's, and that stay apart even if only `_` and `-` tell them apart. */
export function prefixed(project: string, names: readonly string[]): (name: string) => string {
  const chosen = slugs(names, MAX_NAME - project.length - 1);
  return (name) => `${project}-${chosen.get(name) ?? name}`;
}

export function projectOf(
  sources: readonly Source[],
  context: ConvertContext,
  warnings: Warning[],
): Project {
  const loader = new Loader(context, warnings);
  const { name: written, scope } = loader.root(sources);
  const name = slug(written, 32);
  const files = sources.flatMap((source) => loader.load(source, scope));
  const names = Array.from(new Set(files.flatMap(({ document }) => document.serviceNames)));
  const top = stacked(files.map((file) => file.top));
  const objectName = prefixed(name, names);
  const active =
    context.profiles ??
    scope
      .lookUp("COMPOSE_PROFILES")
      ?.split(",")
      .map((each) => each.trim()) ??
    [];

  const services = new Map<string, ComposeService>();
  const dormant = new Map<string, string[]>();
  mapAll(names, (service) => {
    const read = (only?: string[]): Layers<ServiceFields> | undefined => {
      const layers = files.flatMap(({ document }) => loader.layersOf(document, service, only));
      return layers.at(-1)?.location.tag === "!reset" ? undefined : stacked(layers);
    };
    const profiles = (read(["profiles", "extends"])?.items("profiles") ?? []).map(
      ({ value }) => value,
    );
    const on = profiles.length === 0 || ["*", ...profiles].some((each) => active.includes(each));
    const fields = on ? read() : undefined;
    if (fields !== undefined) {
      services.set(service, {
        name: service,
        objectName: objectName(service),
        fields,
        sidecars: [],
      });
    }
    if (!on) dormant.set(service, profiles);
  });
  if (top === undefined || services.size === 0) {
    const profiles = Array.from(new Set(Array.from(dormant.values()).flat())).join(", ");
    throw invalidAt(
      sources[0]?.locate(["services"]) ?? { file: STDIN },
      `services: there are none to run${profiles && `; pass --profile with one of ${profiles}`}`,
    );
  }
  gatherSidecars(services);
  const mainOf = new Map(
    Array.from(services.values()).flatMap((main) =>
      main.sidecars.map((sidecar) => [sidecar.name, main.name] as const),
    ),
  );
  return { name, labels: { [Label.project]: name }, top, mainOf, services, dormant, loader };
}

function stacked<T extends object>([first, ...later]: readonly Layer<T>[]): Layers<T> | undefined {
  return first && new Layers(first, later);
}
