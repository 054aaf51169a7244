import type { ComponentChildren, JSX } from "preact";
import type { Diagnosis } from "../../protocol.ts";
import { ObjectLink } from "./cell.tsx";
import { toneOf } from "./status.tsx";

/** What `orchctl why` says. `children` come between the chain and the advice. */
export function DiagnosisCard({
  diagnosis,
  brief,
  children,
}: {
  diagnosis: Diagnosis;
  brief?: boolean;
  children?: ComponentChildren;
}): JSX.Element {
  const { state, cause, chain, details, others, next } = diagnosis;
  return (
    <article class={`diagnosis ${toneOf(state)}`} aria-label={`Cause for ${diagnosis.name}`}>
      <span class="chip">{cause}</span>
      <ol>
        {chain.map((link, depth) => (
          <li style={{ marginLeft: `${Math.max(0, depth - 1) * 20}px` }}>
            {typeof link === "number" ? `${link} more` : <Sentence {...link} />}
          </li>
        ))}
      </ol>
      {details.map((detail) => (
        <p class="detail">{detail}</p>
      ))}
      {children}
      {!brief &&
        others.map((link) => (
          <p class="detail">
            Also: <Sentence {...link} />
          </p>
        ))}
      {!brief && next.length > 0 && (
        <ul aria-label="What to do">
          {next.map(({ text, command }) => (
            <li>
              {command === undefined ? (
                text
              ) : (
                <>
                  {text}: <code>{command}</code>
                </>
              )}
            </li>
          ))}
        </ul>
      )}
    </article>
  );
}

function Sentence({
  kind,
  name,
  message,
}: {
  kind: string;
  name: string;
  message: string;
}): JSX.Element {
  return (
    <>
      <ObjectLink kind={kind} name={name}>{`${kind.toLowerCase()}/${name}`}</ObjectLink> {message}
    </>
  );
}
