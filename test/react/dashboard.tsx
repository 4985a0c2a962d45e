import { useEffect } from 'react';
import { useClient, useClientState, useLatest } from 'actorwire/react';
import { gauges } from './contract.js';

export interface Props {
  url?: string;
  names: string[];
  token?: string;
  clientKey?: string;
  /** A change remounts everything. */
  page?: number;
}

/** The text of each gauge, every time that it was committed. */
export const commits: string[] = [];

function useGauges({ url, token, clientKey }: Props) {
  return useClient(url, gauges, {
    clientKey,
    token: () => token,
    backoff: { initial: 5, max: 20 },
  });
}

function Gauge({ name, ...props }: Props & { name: string }) {
  const text = `${name}=${useLatest(useGauges(props), name)?.value ?? '?'};`;
  useEffect(() => void commits.push(text));
  return text;
}

function State(props: Props) {
  return `${useClientState(useGauges(props))};`;
}

export function Dashboard(props: Props) {
  return (
    <p key={props.page}>
      <State {...props} />
      {props.names.map((name, index) => (
        <Gauge key={index} name={name} {...props} />
      ))}
    </p>
  );
}
