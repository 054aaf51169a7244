// What GitHub, Gitea and GitLab send, in common terms.

import { getPath, parseJson, textAt } from "../../../system/json.ts";
import { requestFields, type Run } from "../../objects/run.ts";
import { describeProblem } from "../../schema/field-error.ts";
import { validate } from "../../schema/validate.ts";
import { ApiError } from "../../wire/status.ts";
import { parseBody } from "./webhook-body.ts";

export interface Delivery {
  /** Such as `push`, `pull_request`, `tag_push` or `merge_request`. Empty from any other sender. */
  event: string;
  /** The same when it is sent again. */
  id: string | undefined;
  json: Buffer;
  /** Throws unless the body is JSON, which it need not be for a webhook that reads nothing of it. */
  payload(): unknown;
  isDeletion(): boolean;
  /** The commit that it is about, if it names one. */
  source(): Run["spec"]["source"];
}

const NO_COMMIT = /^0{40,}$/;

export function deliveryOf(header: (name: string) => string | undefined, body: Buffer): Delivery {
  const ofGitLab = header("x-gitlab-event")
    ?.toLowerCase()
    .replace(/ hook$/, "")
    .replaceAll(" ", "_");
  const event = header("x-github-event") ?? header("x-gitea-event") ?? ofGitLab ?? "";
  const id = header("x-github-delivery") ?? header("x-gitea-delivery") ?? header("idempotency-key");
  // curl calls JSON a form too, unless it is told otherwise.
  const isForm =
    /x-www-form-urlencoded/i.test(header("content-type") ?? "") &&
    !/^\s*[[{]/.test(body.toString("latin1", 0, 100));
  const field = isForm ? new URLSearchParams(body.toString()).get("payload") : null;
  const json = field === null ? body : Buffer.from(field);

  let parsed: { value: unknown } | undefined;
  const lenient = (): unknown => (parsed ??= { value: parseJson(json.toString()) }).value;
  return {
    event,
    id: id?.slice(0, 100),
    json,
    payload: () => parseBody(json.toString()),
    isDeletion: () =>
      /^(tag_)?push$/.test(event) && NO_COMMIT.test(textAt(lenient(), "after") ?? ""),
    source: () => checked(sourceIn(lenient())),
  };
}

function sourceIn(payload: unknown): Run["spec"]["source"] {
  const numberAt = (...path: string[]): string => String(getPath(payload, path));
  const pulled = textAt(payload, "pull_request", "head", "sha");
  if (pulled !== undefined) {
    return { commit: pulled, ref: `refs/pull/${numberAt("pull_request", "number")}/head` };
  }
  const merged = textAt(payload, "object_attributes", "last_commit", "id");
  if (merged !== undefined) {
    return {
      commit: merged,
      ref: `refs/merge-requests/${numberAt("object_attributes", "iid")}/head`,
    };
  }
  // For an annotated tag, `after` is the tag itself.
  const commit =
    textAt(payload, "checkout_sha") ??
    textAt(payload, "head_commit", "id") ??
    textAt(payload, "after");
  const ref = textAt(payload, "ref");
  const before = /^[0-9a-f]{40,64}$/.exec(textAt(payload, "before") ?? "")?.[0];
  return (commit ?? ref) === undefined ? undefined : { commit, ref, before };
}

function checked(source: Run["spec"]["source"]): Run["spec"]["source"] {
  const [problem] = source === undefined ? [] : validate(requestFields.source, source).problems;
  if (problem === undefined) return source;
  throw new ApiError(
    "BadRequest",
    `the webhook's body cannot be used: ${describeProblem(problem)}`,
  );
}
