import type { Client } from "../../api/client/client.ts";
import type { ApiObject } from "../../api/objects/meta.ts";
import { ApiError } from "../../api/wire/status.ts";
import { systemClock } from "../../system/clock.ts";
import { TimeoutError, withTimeout } from "../../system/lifetime.ts";
import { warn } from "../output/terminal.ts";
import type { Explanation } from "../../api/diagnosis/explanation.ts";
import { fetchAndDiagnose, readSnapshot } from "../../api/diagnosis/fetch.ts";
import { ExplanationText } from "../output/explanation.ts";

const MAX_EXPLAINED = 5;
const LIMIT = { clock: systemClock, ms: 10_000, message: "the server does not answer" };

/** Says on standard error why work that a command waited for has not succeeded. */
export async function printPostMortem(
  client: Client,
  subjects: readonly ApiObject[],
  { local }: { local: boolean },
): Promise<void> {
  const text = new ExplanationText(process.stderr);
  try {
    const explanations = await withTimeout(LIMIT, () =>
      explainAll(client, subjects.slice(0, MAX_EXPLAINED)),
    );
    const told = new Set<string>();
    for (const explanation of explanations.filter(({ state }) => state !== "Healthy")) {
      // All that wait for one failed task have the same root cause.
      const cause = JSON.stringify(explanation.chain.at(-1));
      if (told.has(cause)) continue;
      told.add(cause);
      const next = explanation.next.filter(({ command }) => !local || command === undefined);
      process.stderr.write(`\n${text.full({ ...explanation, next })}\n`);
    }
  } catch (error) {
    if (!(error instanceof ApiError || error instanceof TimeoutError)) throw error;
    warn(`cannot find out why: ${error.message}`);
  }
}

async function explainAll(client: Client, subjects: readonly ApiObject[]): Promise<Explanation[]> {
  const explanations: Explanation[] = [];
  for (const namespace of new Set(subjects.map(({ metadata }) => metadata.namespace))) {
    const snapshot = await readSnapshot(client, namespace);
    // Of one that has been deleted, there is no more to say.
    for (const subject of subjects.flatMap((each) => snapshot.latest(each) ?? [])) {
      explanations.push(await fetchAndDiagnose(client, subject, snapshot));
    }
  }
  return explanations;
}
