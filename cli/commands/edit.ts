import { spawnSync } from "node:child_process";
import { mkdtemp, readFile, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Command } from "commander";
import { type Found, publishedSchema } from "../../api/client/discovery.ts";
import { decodeText } from "../../api/formats/decode.ts";
import { diagnosticsFor, InvalidInput } from "../../api/formats/diagnostic.ts";
import { parseYaml } from "../../api/formats/yaml.ts";
import { builtIn } from "../../api/objects/built-ins.ts";
import { type ApiObject, titleOf } from "../../api/objects/meta.ts";
import { threeWayMerge } from "../../api/wire/merge-patch.ts";
import { ApiError } from "../../api/wire/status.ts";
import { messageOf } from "../../system/errors.ts";
import { omit, sameJson, unsafeCast } from "../../system/json.ts";
import { removeTree } from "../../system/trees.ts";
import { Exit, ExitCode, failure } from "../exit.ts";
import { type ClusterFlags, withNamespace } from "../flags.ts";
import { findOne } from "../kinds.ts";
import { toYaml } from "../output/objects.ts";
import { print } from "../output/terminal.ts";
import { openSession, type Session } from "../session.ts";

export function define(command: Command): void {
  withNamespace(command)
    .argument("<target...>", "KIND NAME or KIND/NAME")
    .addHelpText("after", "\nThe editor is $VISUAL, $EDITOR or vi.")
    .action(async (args: string[], flags: ClusterFlags) => {
      const session = await openSession(flags);
      const found = await findOne(session, args);
      const folder = await mkdtemp(join(tmpdir(), "orchctl-edit-"));
      const file = join(folder, `${found.kind.singular}.yaml`);
      await writeFile(file, toYaml(editable(found.object)), { mode: 0o600 });
      const editor = process.env["VISUAL"] || process.env["EDITOR"] || "vi";
      try {
        if (
          spawnSync("sh", ["-c", `${editor} "$1"`, "sh", file], { stdio: "inherit" }).status !== 0
        ) {
          throw failure(`the editor (${editor}) failed`);
        }
        print(`${titleOf(found.object)} ${await save(session, found, file)}`);
      } catch (error) {
        throw new Exit(
          error instanceof InvalidInput ? ExitCode.usage : ExitCode.failed,
          `${messageOf(error)}\nNothing was changed. Your edit is in ${file}.`,
        );
      }
      await removeTree(folder);
    });
}

function editable(object: ApiObject): object {
  const { name, namespace, labels, annotations, ownerReferences, finalizers } = object.metadata;
  return {
    ...omit<unknown>({ ...object }, "status"),
    metadata: { name, namespace, labels, annotations, ownerReferences, finalizers },
  };
}

/** Its status may move on meanwhile. Any other change by someone else is a conflict. */
async function save(
  { client }: Session,
  { kind, object }: Found,
  file: string,
): Promise<"edited" | "unchanged"> {
  const [source] = parseYaml(file, decodeText(file, await readFile(file)));
  const edited = source?.read(
    builtIn(kind.apiVersion, kind.kind)?.schema ?? (await publishedSchema(client, kind)),
  );
  if (source === undefined || sameJson(edited, editable(object))) return "unchanged";
  try {
    await client.modify(kind, object.metadata, (latest) => {
      if (
        latest.metadata.uid !== object.metadata.uid ||
        !sameJson(editable(latest), editable(object))
      ) {
        throw failure(`${titleOf(object)} was changed by someone else meanwhile`);
      }
      return unsafeCast<ApiObject>(threeWayMerge(editable(object), edited, latest));
    });
    return "edited";
  } catch (error) {
    throw error instanceof ApiError && error.problems.length > 0
      ? new InvalidInput(diagnosticsFor(source, error.problems))
      : error;
  }
}
