import { SECRET_NAME } from "../../formats/compose/secret-values.ts";
import { titleOf } from "../../objects/meta.ts";
import { parseTemplate } from "../../objects/task/references.ts";
import type { TaskSpec } from "../../objects/task/spec.ts";
import { sharedStorage } from "../../objects/task/writers.ts";
import { getOwn, textAt } from "../../../system/json.ts";
import type { Applied } from "../write.ts";
import { howToAccept, Loss } from "./names.ts";

/** The official images of these databases read such a variable only when they find no data. */
const FIRST_START_PASSWORD = /^(POSTGRES|MYSQL|MARIADB|MONGO_INITDB)_(ROOT_)?PASSWORD$/;

/** A fresh clone has no `.env`, and Compose makes a variable that is not set empty. */
export function secretProblem(spec: TaskSpec, next: TaskSpec): string | undefined {
  const [name] =
    Object.entries(spec.env ?? {}).find(
      ([variable, value]) =>
        SECRET_NAME.test(variable) &&
        getOwn(next.env, variable) === "" &&
        parseTemplate(value).some((piece) => typeof piece !== "string"),
    ) ?? [];
  return (
    name &&
    `would get an empty ${name}, which has a value now. The project's .env may be missing. ${howToAccept(Loss.emptiedSecret)}`
  );
}

export function passwordProblem(
  spec: TaskSpec,
  next: TaskSpec,
  dryRuns: readonly Applied[],
): string | undefined {
  if (sharedStorage(spec, next, true) === undefined) return undefined;
  const name = Object.keys(spec.env ?? {}).find((variable) => {
    if (!FIRST_START_PASSWORD.test(variable)) return false;
    const now = resolved(getOwn(spec.env, variable), dryRuns, "before");
    const then = resolved(getOwn(next.env, variable), dryRuns, "after");
    return now && then && now !== then;
  });
  return (
    name &&
    `would get another ${name}, but a database that has data keeps its old password, and its clients would be locked out. Change it in the database first, and then pass --accept-loss=${Loss.changedPassword}.`
  );
}

/** Undefined if it comes from something that is not in the files. */
function resolved(
  template: string | undefined,
  dryRuns: readonly Applied[],
  when: "before" | "after",
): string | undefined {
  const parts = parseTemplate(template ?? "").map((piece) => {
    if (typeof piece === "string") return piece;
    if (piece.source !== "secrets") return undefined;
    const secret = dryRuns.find(({ after }) => titleOf(after) === `secret/${piece.name}`)?.[when];
    const encoded = textAt(secret, "data", piece.key);
    return encoded && Buffer.from(encoded, "base64").toString();
  });
  return parts.includes(undefined) ? undefined : parts.join("");
}
