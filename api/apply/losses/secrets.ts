import { SECRET_NAME } from "../../formats/compose/secret-values.ts";
import { parseTemplate } from "../../objects/task/references.ts";
import type { TaskSpec } from "../../objects/task/spec.ts";
import { getOwn } from "../../../system/json.ts";
import { howToAccept, Loss } from "./names.ts";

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
