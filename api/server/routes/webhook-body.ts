import { randomHex } from "../../../system/digest.ts";
import { getPath } from "../../../system/json.ts";
import { nestsTooDeeply } from "../../schema/limits.ts";
import { ApiError } from "../../wire/status.ts";

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

/** The variables that `fields` take from a JSON body. What is not text is given as JSON. */
export function variablesFrom(
  body: Buffer,
  fields: Record<string, string>,
): Record<string, string> {
  const json = body.toString() || "{}";
  parseBody(json);
  // Parsing would round a long id and make 1.1 of 1.10, so numbers pass through as marked strings.
  const mark = randomHex(8);
  const payload: unknown = JSON.parse(
    json.replaceAll(STRING_OR_NUMBER, (token) =>
      token.startsWith('"') ? token : `"${mark}${token}"`,
    ),
  );
  const textOf = (value: unknown): string =>
    typeof value === "string" && !value.startsWith(mark)
      ? value
      : JSON.stringify(value).replaceAll(new RegExp(`"${mark}([^"]*)"`, "g"), "$1");
  return Object.fromEntries(
    Object.entries(fields).flatMap(([name, field]) => {
      const value = getPath(payload, field.split(".").filter(Boolean));
      return value === undefined || value === null ? [] : [[name, textOf(value)]];
    }),
  );
}

/** An empty body is an empty object. */
export function parseBody(json: string): unknown {
  try {
    const payload: unknown = JSON.parse(json || "{}");
    if (!nestsTooDeeply(payload)) return payload;
    throw new ApiError("BadRequest", "the body nests deeper than the limit of 100 levels");
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
    throw new ApiError("BadRequest", "the webhook's body is not JSON");
  }
}
