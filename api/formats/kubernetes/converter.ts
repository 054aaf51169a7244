import type { DraftMetadata } from "../../objects/meta.ts";
import type { Path } from "../../schema/field-error.ts";
import { object, type Schema } from "../../schema/schema.ts";
import { parseSupported } from "../unsupported.ts";
import { builtAs, type Identity, type Manifest } from "../manifest.ts";
import type { Source } from "../source.ts";
import type { FieldLocation, Written } from "../field-location.ts";
import type { DataKeys } from "./data-keys.ts";
import { metadataOf } from "./exported.ts";
import type { ConvertedPod } from "./pod.ts";
import { envelopeFields } from "./pod-schema.ts";

export type Converter = (source: Source, location: FieldLocation, dataKeys: DataKeys) => Manifest;

/** The object whose spec is being converted. */
export interface Owner {
  name: string;
  dataKeys: DataKeys;
}

/** One of our objects, but for its metadata. */
export interface Conversion {
  kind: Identity;
  spec: object;
  /** Its pod, and the path in `spec` of the task's spec that the pod became, with `*` for any index. */
  pod?: ConvertedPod & { at: Path };
  /** Labels and annotations that are added to the object's own. */
  metadata?: DraftMetadata;
}

/** Does what all kinds have in common. `prepare` sees the document before it is checked. */
export function converter<T>(
  specSchema: Schema<T>,
  convert: (spec: Written<T>, owner: Owner) => Conversion,
  prepare: (document: unknown) => unknown = (document) => document,
): Converter {
  const schema = object("", { ...envelopeFields, spec: specSchema }, ["metadata", "spec"]);
  return (source, location, dataKeys) => {
    const given = parseSupported(schema, prepare(source.read(schema)), location);
    const own = metadataOf(given.metadata, location);
    const {
      kind,
      spec,
      pod,
      metadata: added,
    } = convert(
      { value: given.spec, location: location.at("spec") },
      { name: own.name ?? "", dataKeys },
    );
    const merged = (field: "labels" | "annotations"): Record<string, string> | undefined =>
      added?.[field] ? { ...own[field], ...added[field] } : own[field];
    const metadata = { ...own, labels: merged("labels"), annotations: merged("annotations") };
    return builtAs(kind, { metadata, spec }, (path) => {
      const prefix = ["spec", ...(pod?.at ?? [])];
      const inPod = prefix.every((step, i) => step === "*" || step === path[i]);
      return pod && inPod ? pod.locate(path.slice(prefix.length)) : location.locate(path);
    });
  };
}
