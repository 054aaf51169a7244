import type { ComponentChildren, JSX } from "preact";
import type { Cell } from "../../protocol.ts";
import { hrefOfObject, useHere } from "../navigation.ts";
import { Actions, DownloadButton } from "./actions.tsx";
import { Status } from "./status.tsx";

export function ObjectLink({
  kind,
  name,
  children,
}: {
  kind: string;
  name: string;
  children?: ComponentChildren;
}): JSX.Element {
  const href = hrefOfObject(useHere(), kind, name);
  return href === undefined ? <b>{children ?? name}</b> : <a href={href}>{children ?? name}</a>;
}

export function Value({ cell }: { cell: Cell }): JSX.Element {
  if (typeof cell === "string") return <>{cell}</>;
  if ("link" in cell) return <ObjectLink {...cell.link} />;
  if ("status" in cell) return <Status {...cell} />;
  if ("code" in cell) return <code>{cell.code}</code>;
  if ("download" in cell) return <DownloadButton wanted={cell.download} />;
  if ("actions" in cell) return <Actions {...cell} />;
  return (
    <span class="meter">
      <span class="track" aria-hidden="true">
        <span style={{ width: `${Math.min(1, cell.share) * 100}%` }} />
      </span>
      {cell.label}
    </span>
  );
}
