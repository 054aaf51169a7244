import { resolve } from "node:path";
import { checkManifests } from "../../api/apply/check.ts";
import { decodeText } from "../../api/formats/decode.ts";
import { formatDiagnostic, InvalidInput } from "../../api/formats/diagnostic.ts";
import { recognize } from "../../api/formats/recognize.ts";
import { parseYaml } from "../../api/formats/yaml.ts";

/**
 * Converts and checks files as the command does, on a machine that exists only here. `given` is one
 * file's content, or contents by name; `files` are those that they refer to, from the folder /shop.
 */
export async function convert(given, { files = {}, ...context } = {}) {
  const named = typeof given === "string" || Buffer.isBuffer(given) ? { "f.yaml": given } : given;
  const sources = Object.entries(named).flatMap(([file, content]) =>
    parseYaml(file, decodeText(file, Buffer.from(content))),
  );
  const disk = new Map(
    Object.entries(files).map(([path, content]) => [resolve("/shop", path), Buffer.from(content)]),
  );
  const { manifests, warnings } = recognize(sources, {
    cwd: "/shop",
    home: "/home/me",
    machine: "here",
    environment: {},
    readFile: (path) => disk.get(path),
    ...context,
  });
  const validated = await checkManifests(manifests, {});
  const objects = JSON.parse(JSON.stringify(validated.map(({ object }) => object)));
  return {
    objects,
    find: (kind, name) =>
      objects.find(
        (each) => each.kind === kind && (name ?? each.metadata.name) === each.metadata.name,
      ),
    warnings: warnings.filter(({ grave }) => !grave).map(formatDiagnostic),
    losses: warnings.filter(({ grave }) => grave).map(formatDiagnostic),
  };
}

/** Why it is refused, with a line for each reason. */
export async function refusal(given, context) {
  try {
    await convert(given, context);
  } catch (error) {
    if (error instanceof InvalidInput) return error.diagnostics.map(formatDiagnostic).join("\n");
    throw error;
  }
  throw new Error("it was accepted");
}
