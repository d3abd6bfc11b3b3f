"""Which columns and rows of a table become tenants."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bandmarket.traces.trace import TraceError

NOON = 1773403200
A, B, C = np.random.default_rng(0).uniform(10, 90, (3, 24)).round(2)


def wide(headings, *columns):
    rows = [[NOON + 300 * tick, *values] for tick, values in enumerate(zip(*columns, strict=True))]
    return f"timestamp,{headings}\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


def long(header, *patterns):
    """Each pattern gives a row for each time, with the fields t, iso, a, b and c."""
    rows = [
        pattern.format(t=NOON + 300 * tick, iso=np.datetime64(NOON + 300 * tick, "s"), a=a, b=b, c=c)
        for tick, (a, b, c) in enumerate(zip(A, B, C, strict=True))
        for pattern in patterns
    ]
    return "\n".join([header, *rows]) + "\n"


@pytest.mark.parametrize(
    ("traffic", "other"),
    [
        *[("Outbound", "Inbound"), ("eth0 tx", "eth0 rx"), ("eth0 tx", "eth1 rx"), ("upload", "download")],
        *[("OUTOCTETS", "INOCTETS"), ("IFHCOUTOCTETS", "IFHCINOCTETS"), ("txbytes", "rxbytes"), ("obytes", "ibytes")],
        *[("Ausgehend", "Eingehend"), ("acme_egress", "acme_ingress"), ("sent", "received")],
        *[("acme_avg", "acme_max"), ("acme", "acme p95"), ("mean", "minimum"), ("acme_mbps", "acme_bytes")],
        *[("acme", "acme_pkts"), ("value", "packets"), ("acme", "ifSpeed"), ("acme", "Link speed"), ("mbps", "foo")],
        *[("acme", "uplink_capacity"), ("acme", "95th Percentile"), ("acme", "Utilization %"), ("acme", "commit")],
        *[("tx1", "rx1"), ("eth0tx", "eth0rx"), ("TRAFFICOUT", "TRAFFICIN"), ("acme", "acme_low"), ("acme", "ns")],
    ],
)
def test_two_measures_are_never_added_and_column_chooses_one(read, traffic, other):
    content = wide(f"{other},{traffic}", B, A)
    with pytest.raises(TraceError, match="--column"):
        read(content, unit="Mbit/s")
    assert_allclose(read(content, unit="Mbit/s", columns=(traffic,)).trace.mbps[:, 0], A)


@pytest.mark.parametrize(
    "headings",
    ["load-balancer,web,db", "x,y,z", "step,time-server,db", "shop-in,shop-de,shop-us", "Total Energies,b,c"],
)
def test_tenants_may_have_names_like_measures(read, headings):
    assert read(wide(headings, 9 * A, B, C)).trace.names == tuple(headings.split(","))


def test_among_many_tenants_a_few_names_like_measures_are_chance(read):
    names = ["web", "web-temp", "uptime-probe", "price-service", *(f"vm{number}" for number in range(20))]
    assert len(read(wide(",".join(names), *[A] * 24)).trace.names) == 24


def test_one_pattern_does_not_add_two_measures(read):
    with pytest.raises(TraceError, match="inbound and outbound"):
        read(wide("eth0 in,eth0 out,eth1 out", A, B, C), columns=("eth0*",))


def test_both_directions_are_added_only_on_request_and_with_a_caution(read):
    assert "inbound and outbound traffic are added" in read(wide("a in,a out", A, B), columns=("*",)).describe()


@pytest.mark.parametrize(
    ("header", "patterns", "wanted"),
    [
        ("timestamp,tenant,direction,mbps", ["{t},x,in,{b}", "{t},x,out,{a}"], "out"),
        ("timestamp,tenant,dir,mbps", ["{t},x,0,{b}", "{t},x,1,{a}"], "1"),
        ("timestamp,tenant,stat,mbps", ["{t},x,max,{b}", "{t},x,avg,{a}"], "avg"),
        ("timestamp,key,value", ["{t},net.if.in[eth0],{b}", "{t},net.if.out[eth0],{a}"], "*.out*"),
        ("timestamp,host,metric,value", ["{t},x,tx_packets,{b}", "{t},x,tx_rate,{a}"], "tx_rate"),
    ],
)
def test_column_chooses_among_measures_that_a_label_tells_apart(read, header, patterns, wanted):
    content = long(header, *patterns)
    with pytest.raises(TraceError, match="--column"):
        read(content)
    assert_allclose(read(content, columns=(wanted,)).trace.mbps, A[:, None])


def test_label_does_not_hide_a_column_of_directions(read):
    content = long("timestamp,tenant,way,bytes", "{t},x,rx,75000000", "{t},x,tx,37500000")
    with pytest.raises(TraceError, match="inbound and outbound"):
        read(content, labels=("tenant",))
    trace = read(content, labels=("tenant",), columns=("tx",)).trace
    assert trace.names == ("x",)
    assert_allclose(trace.mbps, 1)


def test_a_long_table_with_several_unknown_columns_needs_a_choice(read):
    with pytest.raises(TraceError, match="several columns of numbers"):
        read(long("timestamp,tenant,foo,bar", "{t},x,{a},{c}", "{t},y,{b},{c}"))


def test_a_direction_in_a_label_of_json_is_not_added_to_the_other(read):
    result = [
        {"metric": {"__name__": "traffic", "direction": way}, "values": [[NOON, "1"], [NOON + 60, "2"]]}
        for way in ("rx", "tx")
    ]
    with pytest.raises(TraceError, match="inbound and outbound"):
        read({"data": {"result": result}}, unit="bit/s")


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        *[("Total", A + B), ("SUM", (A + B).round()), ("all", A + B + C), ("wan", A + B), ("site total", A + B)],
        *[("a", A), ("a.1", A), ("b (2)", B), ("Copy of b", B)],
    ],
)
def test_totals_and_copies_are_left_out_and_listed(read, heading, values):
    reading = read(wide(f"a,b,{heading}", A, B, values))
    assert reading.trace.names == ("a", "b")
    assert heading in dict(reading.notes)["unused"]


@pytest.mark.parametrize(("heading", "values"), [("id", range(24)), ("end", range(NOON + 300, NOON + 7500, 300))])
def test_row_numbers_and_further_times_are_left_out(read, heading, values):
    assert read(wide(f"{heading},acme", values, A)).trace.names == ("acme",)


def test_the_speed_of_a_link_is_known_by_its_values(read):
    with pytest.raises(TraceError, match=r"'Anschluss' never changes.*--column from 'acme',"):
        read(wide("acme,Anschluss", A, [1000] * 24))


def test_a_unit_in_a_label_is_not_passed_over(read):
    with pytest.raises(TraceError, match="--unit"):
        read(long("timestamp,series,value", "{t},acme_kbps,{a}"))


def test_a_total_is_read_when_it_is_asked_for(read):
    assert read(wide("a,b,Total", A, B, A + B), columns=("a", "b", "Total")).trace.names == ("a", "b", "Total")


def test_tenants_that_agree_by_chance_are_kept(read):
    assert len(read(wide("a,b,c", A, 2 * A, 3 * A)).trace.names) == 3
    assert "'b = a'" in dict(read(wide("a,b", A, A)).notes)["caution"]


@pytest.mark.parametrize(
    ("header", "pattern", "names"),
    [
        ("timestamp,addr,mbps", "{t},%s,%s", ("10.100.100.101", "10.100.100.102")),
        ("peer,seen,mbps", "%s,{iso},%s", ("10.1.12.1", "10.1.12.2")),
        ("peer,seen,mbps", "%s,{t},%s", ("2001:db8::1", "10.11.12.0/24")),
        ("link,seen,mbps", "%s,{t},%s", ("Gi1/0/12", "xe-1/2/10")),
        ("port,seen,mbps", "%s,{t},%s", ("1/1/12", "1/1/13")),
        ("link,seen,mbps", "%s,{t},%s", ("marketing-01", "dec-12")),
        ("timestamp,port,mbps", "{t},%s,%s", ("1.1", "10GE")),
        ("timestamp,ifIndex,mbps", "{t},%s,%s", ("3", "4")),
        ("itemid,seen,mbps,ns", "%s,{t},%s,509279872", ("40211", "40212")),
        ("timestamp,device,ip,mbps", "{t},%s,192.0.2.1,%s", ("acme", "globex")),
        ("TIMESTAMP,TENANT,MBIT/S", "{t},%s,%s", ("acme", "globex")),
    ],
)
def test_addresses_ports_and_ids_name_tenants(read, header, pattern, names):
    trace = read(long(header, pattern % (names[0], "{a}"), pattern % (names[1], "{b}"))).trace
    assert (trace.names, trace.start) == (names, NOON)
    assert_allclose(trace.mbps.T, [A, B])


SADF = long("# hostname;interval;timestamp;IFACE;rxpck/s;rxkB/s;txkB/s", "gw;300;{iso} UTC;eth0;{c};{b};{a}")


@pytest.mark.parametrize("line", [0, 1, 9])
def test_sadf_is_read_in_kibibytes_without_its_restarts(read, line):
    lines = SADF.splitlines()
    lines.insert(line, "gw;-1;2026-03-13 11:58:07 UTC;LINUX-RESTART\t(2 CPU)")
    trace = read("\n".join(lines), columns=("txkB/s",)).trace
    assert (trace.names, trace.start) == (("gw eth0",), NOON)
    assert_allclose(trace.mbps[:, 0], A * 1024 * 8e-6)


def test_a_written_time_counts_before_a_day_number(read):
    content = "Date Time(RAW),Date Time,mbps\n46094.5416666,2026-03-13 12:00,1\n46094.5833333,2026-03-13 13:00,1\n"
    assert read(content).trace.start == NOON


def test_a_second_table_is_not_read_under_the_first_header(read):
    errors = long("# hostname;interval;timestamp;IFACE;rxerr/s;txerr/s;coll/s", "gw;300;{iso} UTC;eth1;0;0;0")
    with pytest.raises(TraceError, match="line 26 begins a table with other columns"):
        read(SADF + errors, columns=("txkB/s",))


@pytest.mark.parametrize("column", ["Traffic Out (Speed)", "Traffic Out (Speed)(RAW)", "Traffic Out (Volume)"])
@pytest.mark.parametrize(
    ("times", "summary"),
    [
        (["3/13/2026 12:00:00 PM - 1:00:00 PM", "3/13/2026 1:00:00 PM - 2:00:00 PM"], "Sums (of 2 values)"),
        (["13.03.2026 12:00:00 - 13:00:00", "13.03.2026 13:00:00 - 14:00:00"], "Summen (von 2 Werten)"),
    ],
)
def test_prtg_gives_one_rate_in_each_of_its_columns(read, column, times, summary):
    channels = ",".join(f"Traffic Out ({kind}){raw}" for kind in ("Volume", "Speed") for raw in ("", "(RAW)"))
    rows = [f'{time},46094.5{row},"3,433 MB",3600000000.0000,8 Mbit/s,1000000.0000' for row, time in enumerate(times)]
    trace = read("\n".join([f"Date Time,Date Time(RAW),{channels}", *rows, f"{summary},,1 MB,,,"]), columns=(column,))
    assert (trace.trace.start, trace.trace.step) == (NOON, 3600)
    assert_allclose(trace.trace.mbps, 8)


@pytest.mark.parametrize(
    "header", ["ts,sa,dp,bytes", "Time,Source IP,Destination Port,bytes", "time,src,duration,bytes"]
)
def test_flow_records_are_refused_unless_a_collector_has_summed_them(read, header):
    def flows(step):
        return header + "".join(f"\n{NOON + step * tick},192.0.2.1,443,7500000" for tick in range(9))

    options = {"labels": (header.split(",")[1],), "columns": ("bytes",)}
    with pytest.raises(TraceError, match="flow records"):
        read(flows(7), **options)
    assert_allclose(read(flows(60), **options).trace.mbps, 1)


@pytest.mark.parametrize("unit", ["", " Mb/s"])
def test_a_direction_drawn_as_negative_is_chosen_and_turned_over(read, unit):
    content = wide("a,c", [f"{value}{unit}" for value in A], [f"-{value}{unit}" for value in B])
    with pytest.raises(TraceError, match=r"'c' as negative.*--column"):
        read(content)
    assert_allclose(read(content, columns=("c",)).trace.mbps[:, 0], B)


@pytest.mark.parametrize("days", [-400, -2, 30])
def test_a_stray_time_is_left_out_with_a_caution(read, days):
    reading = read(wide("a", A) + f"{NOON + days * 86_400},1\n")
    assert (reading.trace.start, len(reading.trace.mbps)) == (NOON, len(A))
    assert "far from all the others" in dict(reading.notes)["caution"]
