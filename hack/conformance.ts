import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { parse } from "yaml";
import { jsonPatch } from "../api/wire/json-patch.ts";
import { ApiError } from "../api/wire/status.ts";
import { getPath, sameJson, unsafeCast } from "../system/json.ts";
import type { Result } from "./lab/child.ts";
import { Cluster } from "./lab/cluster.ts";
import { Lab } from "./lab/lab.ts";
import { Needs } from "./needs.ts";

// npx tsx hack/conformance.ts FOLDER
// Tries other projects' material: FOLDER/crd/NAME.crd.yaml, each with an example in NAME.ok.yaml,
// and the JSON Patch test suite in FOLDER/patch.

interface PatchCase {
  doc: unknown;
  patch: unknown;
  expected?: unknown;
  error?: string;
  disabled?: boolean;
}

interface Example {
  metadata: { name: string; namespace?: string };
  spec?: Record<string, unknown>;
}

function passes({ doc, patch, expected, error }: PatchCase): boolean {
  try {
    const result = jsonPatch(doc, patch);
    return error === undefined && (expected === undefined || sameJson(result, expected));
  } catch (refusal) {
    return error !== undefined && refusal instanceof ApiError;
  }
}

function checkPatches(folder: string): string[] {
  const cases = readdirSync(folder)
    .flatMap((file) =>
      unsafeCast<PatchCase[]>(JSON.parse(readFileSync(join(folder, file), "utf8"))),
    )
    .filter(({ disabled }) => !disabled);
  console.log(`JSON Patch cases: ${cases.length}`);
  return cases.filter((each) => !passes(each)).map((each) => JSON.stringify(each));
}

/** The example with a value of the wrong type in its first field, and that field's path. */
function broken(example: Example): { object: object; path: string } {
  const wrong = (value: unknown): unknown => (typeof value === "object" ? "text" : [1]);
  const key =
    Object.keys(example.spec ?? example).find(
      (each) => !["apiVersion", "kind", "metadata"].includes(each),
    ) ?? "";
  return example.spec === undefined
    ? { object: { ...example, [key]: wrong(getPath(example, [key])) }, path: key }
    : {
        object: { ...example, spec: { ...example.spec, [key]: wrong(example.spec[key]) } },
        path: `spec.${key}`,
      };
}

async function checkDefinitions(lab: Lab, folder: string): Promise<string[]> {
  const cluster = await Cluster.start(lab.local, { flags: ["--no-agent"] });
  const apply = (input: string): Promise<Result> =>
    lab.local.start(["kubectl", "--kubeconfig", cluster.kubeconfig, "apply", "-f", "-"], { input })
      .done;
  const files = readdirSync(folder).filter((file) => file.endsWith(".crd.yaml"));
  const failures: string[] = [];
  for (const file of files) {
    const text = readFileSync(join(folder, file.replace(".crd.", ".ok.")), "utf8");
    const example = unsafeCast<Example>(parse(text));
    await cluster.try("create", "namespace", example.metadata.namespace ?? "default");
    for (const input of [readFileSync(join(folder, file), "utf8"), text]) {
      const { code, stderr } = await apply(input);
      if (code !== 0) failures.push(`${file}: ${stderr}`);
    }
    const { object, path } = broken(example);
    const { code, stderr } = await apply(JSON.stringify(object));
    if (code === 0 || !stderr.includes(path)) {
      failures.push(`${file}: a broken ${path} was not refused by its path: ${stderr}`);
    }
  }
  console.log(`Definitions: ${files.length}`);
  return failures;
}

const [root = "."] = process.argv.slice(2);
const failures = checkPatches(join(root, "patch"));
if (Needs.kubectl.met()) {
  const lab = new Lab();
  failures.push(...(await checkDefinitions(lab, join(root, "crd")).finally(() => lab.close())));
} else console.log(`The definitions were not tried: that needs ${Needs.kubectl.what}.`);
console.log(failures.length === 0 ? "All pass." : failures.join("\n"));
process.exitCode = Number(failures.length > 0);
