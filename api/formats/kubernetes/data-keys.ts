import type { DataSource } from "../../objects/task/references.ts";
import { getPath, getOwn, textAt } from "../../../system/json.ts";
import type { Source } from "../source.ts";

/** The keys of a Secret or ConfigMap, if it is in the same files. */
export type DataKeys = (source: DataSource, name: string) => readonly string[] | undefined;

const SOURCES: Record<string, DataSource> = { Secret: "secrets", ConfigMap: "config" };

export function dataKeysIn(documents: readonly Source[]): DataKeys {
  const known = new Map<string, string[]>();
  for (const document of documents.map((each) => each.read())) {
    const source = getOwn(SOURCES, textAt(document, "kind") ?? "");
    if (source === undefined) continue;
    const keys = ["data", "stringData", "binaryData"].flatMap((field) =>
      Object.keys(getPath(document, [field]) ?? {}),
    );
    known.set(`${source}/${textAt(document, "metadata", "name")}`, keys);
  }
  return (source, name) => known.get(`${source}/${name}`);
}
