package main

var scenarios = []scenario{
	{name: "burst", servers: everyone, run: burst, rows: []row{burstRow}},
	{name: "paced", servers: everyone, run: paced, rows: []row{pacedRow, pacedLatencyRow}},
	{name: "memory", servers: everyone, run: memory, rows: []row{memoryRow}},
	{name: "backlog", servers: alone, run: backlog, rows: []row{backlogRow}, unpinned: true},
	{name: "filters", servers: alone, run: filters, rows: []row{filtersRow}},
	{name: "resume", servers: alone, run: resume, rows: []row{resumeRow, resumeApartRow}},
	{name: "publish", servers: []string{gateway, centrifuge}, run: publish, rows: []row{publishRow}},
	{name: "commit", servers: alone, run: commit, rows: []row{commitRow}, unpinned: true},
	{name: "channels", servers: alone, run: channels, rows: []row{channelsRow}},
	{name: "log", servers: alone, run: logSize, rows: []row{logPublishRow, logResumeRow, logHistoryRow}},
	{name: "transaction", servers: alone, run: transaction, rows: []row{transactionRow, transactionMemoryRow}, unpinned: true},
}

// The subjects that are not servers.
const (
	recvlogical  = "pg_recvlogical"
	notify       = "LISTEN/NOTIFY"
	manyClients  = "10,000 clients"
	fewClients   = "100 clients"
	resuming     = "resuming"
	fresh        = "fresh"
	manyChannels = "10,000 channels"
	fewChannels  = "1,000 channels"
	fullLog      = "full log"
	emptyLog     = "empty log"
)

var (
	burstRow = row{
		title: "Burst: 1,000 clients, 3,200 messages", unit: "deliveries per CPU second",
		ours: gateway, higherIsBetter: true,
	}
	pacedRow = row{
		title: "Paced: 2,000 clients, 25 messages a second", unit: "deliveries per CPU second",
		ours: gateway, higherIsBetter: true,
	}
	pacedLatencyRow = row{title: "Paced: p99 latency", unit: "ms", ours: gateway}
	memoryRow       = row{
		title: "Memory at 10,000 connections", unit: "KiB per connection",
		ours: gateway, alsoAgainst: centrifuge,
	}
	backlogRow = row{
		title: "A backlog of 500,000 rows", unit: "rows a second",
		ours: gateway, higherIsBetter: true,
	}
	filtersRow = row{title: "A row filter for each client", unit: "CPU µs per change", ours: manyClients}
	resumeRow  = row{
		title: "10,000 clients resume 10 events of one channel", unit: "ms",
		ours: resuming,
	}
	resumeApartRow = row{
		title: "10,000 clients resume 10 events of a channel each", unit: "ms",
		ours: resuming,
	}
	publishRow = row{
		title: "Publishes over 10,000 channels: ours on disk, centrifuge's in memory", unit: "publishes a second",
		ours: gateway, higherIsBetter: true,
	}
	commitRow = row{
		title: "Commit to client, p99", unit: "ms",
		ours: gateway, difference: true,
	}
	channelsRow   = row{title: "Many channels, a client on each", unit: "CPU µs per message", ours: manyChannels}
	logPublishRow = row{title: "A full log: publish", unit: "µs per publish", ours: fullLog}
	logResumeRow  = row{title: "A full log: resume a quiet channel", unit: "µs per client", ours: fullLog}
	logHistoryRow = row{title: "A full log: history of a quiet channel", unit: "µs per request", ours: fullLog}

	transactionRow       = row{title: "A transaction of 1,000,000 rows: commit to last row", unit: "s", ours: gateway}
	transactionMemoryRow = row{title: "A transaction of 1,000,000 rows: peak resident memory", unit: "MiB", ours: gateway}
)
