import type { ManifestObject } from "../../formats/manifest.ts";
import { isKind } from "../../objects/definition.ts";
import { titleOf } from "../../objects/meta.ts";
import { Secrets } from "../../objects/secret.ts";
import { Services } from "../../objects/service.ts";
import { containersOf } from "../../objects/task/accessors.ts";
import { Annotation } from "../../objects/well-known.ts";
import { taskSpecOf } from "../../objects/workloads.ts";
import { getPath, stringsIn } from "../../../system/json.ts";
import { howToAccept, Loss } from "./names.ts";

const HOST_VARIABLE = /host|server|addr|endpoint|upstream/i;

/** For each name of a Service that goes, and that a setting of what stays still gives as a host. */
export function serviceProblems(
  live: readonly ManifestObject[],
  next: readonly ManifestObject[],
): string[] {
  const kept = new Set(next.flatMap(namesOf));
  return live
    .flatMap(namesOf)
    .filter((name) => !kept.has(name))
    .flatMap((name) => {
      const user = next.find((object) =>
        settingsOf(object).some((each) => pointsAt(name, ...each)),
      );
      return user === undefined
        ? []
        : `${titleOf(user)} names the host ${name}, which would no longer exist. ${howToAccept(Loss.droppedService)}`;
    });
}

function namesOf(object: ManifestObject): string[] {
  if (!isKind(Services, object)) return [];
  const { name, annotations } = object.metadata;
  return [name, ...(annotations?.[Annotation.aliases]?.split(",") ?? [])];
}

/** Each variable, word of a command or key of a config, as its name and its text. */
function settingsOf(object: ManifestObject): [string, string][] {
  const spec = taskSpecOf(object);
  if (spec !== undefined) {
    return containersOf(spec).flatMap(({ env = {}, command, args }) => [
      ...Object.entries(env),
      ...Array.from(stringsIn([command, args]), (word): [string, string] => ["", word]),
    ]);
  }
  const encoding = isKind(Secrets, object) ? "base64" : "utf8";
  return Object.entries(getPath(object, ["data"]) ?? {}).map(([key, value]) => [
    key,
    Buffer.from(String(value), encoding).toString(),
  ]);
}

/** A service is often named after its program, so the bare word counts only in a variable for a host. */
function pointsAt(host: string, key: string, text: string): boolean {
  const name = host.replaceAll(/[^\w-]/g, "\\$&");
  const inAddress = new RegExp(
    `(://|://[^/\\s]*@)${name}(?![\\w.-])|(?<![\\w./-])${name}:\\d{2,5}(?![\\w.])`,
  );
  return (text === host && HOST_VARIABLE.test(key)) || inAddress.test(text);
}
